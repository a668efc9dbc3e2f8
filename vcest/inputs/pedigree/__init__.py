"""A pedigree file: its header and columns, its lines as numbered animals, and the checks on them."""
