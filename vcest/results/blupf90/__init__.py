"""A model and its solutions in the layout of BLUPF90's files."""
