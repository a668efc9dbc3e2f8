"""Tables, genotype files, matrix files and results."""
