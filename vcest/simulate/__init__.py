"""A selected population with pedigree, markers, records and true breeding values."""
