"""The parameter file, read into one frozen object."""
