# Weighted records, a residual variance for each sex, and a variance that is known and held.
data:
  file: ../data_samples/herd/records.txt
  weight: age                    # the residual variance is divided by this column
  missing: [-999]
pedigree:
  file: ../data_samples/herd/pedigree.txt
  depth: 3                       # generations kept behind the records

traits: [y1]
fixed: [sex]
random:
  genetic: {terms: [animal], relationship: pedigree, covariance: 30}
  group: {terms: [cg], covariance: 25, estimate: false}
residual:
  by: sex
  covariance: {F: 2800, M: 3200}
