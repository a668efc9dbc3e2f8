"""Single-step: H, the genotyped animals that link it to the pedigree, and the forms of G that enter it."""
