# Repeated records, with a permanent environment. Parents G1, G2 and G3 are unknown-parent groups.
data: ../data_samples/repeated/records.txt
pedigree:
  file: ../data_samples/repeated/pedigree.txt
  groups: {prefix: G}

traits: [y1]
fixed: [cg, sex, {covariate: age}]
random:
  genetic: {terms: [animal], relationship: pedigree, covariance: 30}
  permanent: {terms: [animal], covariance: 15}
residual: {covariance: 50}
reml:
  derived:
    repeatability: (genetic + permanent) / (genetic + permanent + residual)
