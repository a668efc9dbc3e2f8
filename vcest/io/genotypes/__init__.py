"""Genotype files, read into calls of 2 bits."""
