"""BLUPF90's parameter files, translated into the keys of the YAML file."""
