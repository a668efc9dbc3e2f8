"""Symmetric matrices with IDs, and their files."""

from vcest.io.matrices.named import NamedMatrix
from vcest.io.matrices.reading import read_factor, read_families, read_matrix
from vcest.io.samples import distinct_ids

__all__ = ["NamedMatrix", "distinct_ids", "read_factor", "read_families", "read_matrix"]
