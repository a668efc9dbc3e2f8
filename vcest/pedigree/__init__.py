"""Pedigrees, inbreeding and the numerator relationship matrix A."""
