"""The HTML report, and the plots that other commands share with it."""
