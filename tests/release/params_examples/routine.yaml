# A routine evaluation by the methods for national data. Run it with vcest evaluate and vcest validate.
data: ../data_samples/herd/records.txt
pedigree: ../data_samples/herd/pedigree.txt
genotypes:
  file: ../data_samples/herd/chip.bed
  apy: {core: 200, seed: 1}

traits: [y1, y2]
fixed: [cg, sex, {covariate: age}]
random:
  genetic: {terms: [animal], relationship: single_step, covariance: [[30, 20], [20, 70]]}
residual: {covariance: [[70, 25], [25, 150]]}

base: {column: year, values: [2004]}     # these animals' mean is zero
index: {y1: 1.5, y2: 0.5}
blup: {solver: pcg}
reliability: {method: approximate, draws: 32}
reml: {engine: monte_carlo, samples: 12}
validate: {column: year, cut: 2006}
