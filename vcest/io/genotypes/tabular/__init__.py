"""Genotype tables with a row for each animal: their layout, their coding, and their numbers."""
