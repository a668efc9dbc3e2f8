"""The algorithm for proven and young (APY): its matrix, the choice of its core, and its stored form."""
