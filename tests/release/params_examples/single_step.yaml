# Two traits in single-step: records, a pedigree and genotypes for some animals.
# Paths are relative to this file.
data: ../data_samples/herd/records.txt
pedigree: ../data_samples/herd/pedigree.txt
genotypes: ../data_samples/herd/chip.bed

traits: [y1, y2]              # NA marks a missing record
fixed:
  - cg                        # a class: one level for each contemporary group
  - sex
  - {covariate: age}          # a linear regression
random:
  genetic:                    # your own name for the group
    terms: [animal]
    relationship: single_step
    # Starting values for reml, and what blup uses without --variances.
    covariance: [[30, 20], [20, 70]]
residual:
  covariance: [[70, 25], [25, 150]]
