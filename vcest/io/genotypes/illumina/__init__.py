"""Illumina's final reports: the standard form with a line for each call, and the matrix with one for each marker."""
