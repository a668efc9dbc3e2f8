# GBLUP with dominance, and marker effects. Records of animals without genotypes are left out, with a warning.
data: ../data_samples/herd/records.txt
genotypes:
  file: ../data_samples/herd/chip.bed
  min_maf: 0.05

traits: [y1]
fixed: [cg, sex]
random:
  additive: {terms: [animal], relationship: genomic, covariance: 30}
  dominance: {terms: [animal], relationship: dominance, covariance: 5}
residual: {covariance: 65}
blup:
  marker_effects: true           # markers.txt, for vcest predict, and windows.txt
