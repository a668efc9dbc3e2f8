# Each animal has its own line along age. derived.txt gives the heritability along it.
data: ../data_samples/repeated/records.txt
pedigree:
  file: ../data_samples/repeated/pedigree.txt
  groups: {prefix: G}

traits: [y1]
fixed:
  - cg
  - sex
  - {class: sex, covariate: age}                   # a slope for each sex
random:
  genetic:
    terms: [{class: animal, covariate: age, legendre: 1, range: [20, 80]}]
    relationship: pedigree
    covariance: [[60, 0], [0, 3]]
  permanent: {terms: [animal], covariance: 15}
residual: {covariance: 50}
reliability:
  at: {age: [20, 50, 80]}
