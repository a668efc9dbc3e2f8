"""Compiling kernels, and the machine instructions that they use. No other package imports numba or llvmlite."""
