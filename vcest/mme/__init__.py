"""Henderson's mixed model equations (MME), and their direct and iterative solvers."""
