"""Ordering, supernodal Cholesky, the selected inverse and Krylov solvers. No genetics."""
