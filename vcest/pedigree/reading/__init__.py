"""A pedigree file: its header and columns, its lines as numbered animals, and the checks on them."""

from vcest.pedigree.reading.pedigree_file import read_pedigree

__all__ = ["read_pedigree"]
