# The model that vcest simulate used, with the true (co)variances among the founders.
data: records.txt
pedigree: pedigree.txt
genotypes: chip.bed
traits: [y1, y2]
fixed:
- cg
- sex
- {covariate: age}
random:
  genetic:
    terms: [animal, dam]
    relationship: single_step
    covariance:
    - [30.0, 22.5, 0.0, 0.0]
    - [22.5, 67.5, 0.0, 0.0]
    - [0.0, 0.0, 15.0, 11.25]
    - [0.0, 0.0, 11.25, 33.75]
residual:
  covariance:
  - [55.0, 16.5]
  - [16.5, 123.75]
