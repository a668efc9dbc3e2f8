# A relationship of your own: here, years that are alike when they are near.
data: ../data_samples/herd/records.txt
pedigree: ../data_samples/herd/pedigree.txt

traits: [y1]
fixed: [sex]
random:
  genetic: {terms: [animal], relationship: pedigree, covariance: 30}
  year:
    terms: [year]
    relationship: {matrix: ../data_samples/years.txt}    # or {inverse: FILE}, or {factor: FILE}
    covariance: 5
  group: {terms: [cg], covariance: 25}
residual: {covariance: 70}
