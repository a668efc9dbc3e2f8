"""Variance-component scans for quantitative trait loci."""
