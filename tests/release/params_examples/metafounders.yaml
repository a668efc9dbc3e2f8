# Related base populations: G1, G2 and G3 stand as parents, with the relationships in gamma.txt.
data: ../data_samples/repeated/records.txt
pedigree:
  file: ../data_samples/repeated/pedigree.txt
  metafounders: ../data_samples/gamma.txt

traits: [y1]
fixed: [cg, sex]
random:
  genetic: {terms: [animal], relationship: pedigree, covariance: 40}
  permanent: {terms: [animal], covariance: 15}
residual: {covariance: 50}
