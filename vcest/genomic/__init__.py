"""Packed genotypes, their quality control and the genomic relationship matrix G."""
