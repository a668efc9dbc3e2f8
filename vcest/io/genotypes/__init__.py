"""Genotype files, read into calls of 2 bits. ``formats`` chooses the reader, and each format has a module."""
