"""A solved model as tables, in the user's names or in BLUPF90's layouts."""
