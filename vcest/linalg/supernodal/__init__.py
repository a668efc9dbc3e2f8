"""The inner parts of the sparse factor: its ordering, its elimination tree, its panels and their kernels."""
