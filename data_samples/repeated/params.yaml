# The model that vcest simulate used, with the true (co)variances among the founders.
data: records.txt
pedigree:
  file: pedigree.txt
  groups: {prefix: G}
traits: [y1]
fixed:
- cg
- sex
- {covariate: age}
random:
  genetic:
    terms:
    - class: animal
      covariate: age
      legendre: 1
      range: [20, 80]
    relationship: pedigree
    covariance:
    - [60.0, 0.0]
    - [0.0, 3.333333333]
  permanent:
    terms: [animal]
    covariance:
    - [15.0]
residual:
  covariance:
  - [50.0]
