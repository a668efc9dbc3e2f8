# Direct effects on both traits, and the dam's on y2 alone, with a different fixed model for each.
data: ../data_samples/herd/records.txt
pedigree: ../data_samples/herd/pedigree.txt

traits: [y1, y2]
fixed:
  - cg
  - {class: [year, sex], traits: [y1]}             # one level for each combination
  - {class: sex, traits: [y2]}
  - {covariate: age, polynomial: 2, traits: [y2]}
random:
  genetic:
    terms: [animal, {class: dam, traits: [y2]}]    # an unknown dam is 0
    relationship: pedigree
    # Rows: animal y1, animal y2, dam y2. The zero stays zero.
    covariance: [[30, 20, 0], [20, 65, 5], [0, 5, 30]]
    keep_zeros: true
  litter:                                          # no relationship: independent levels
    terms: [dam]
    structure: diagonal
    covariance: [[5, 0], [0, 5]]
residual:
  covariance: [[60, 20], [20, 120]]
reml:
  derived:
    total_h2: (genetic[animal.y2] + genetic[dam] / 2 + 1.5 * genetic[animal.y2, dam])
      / (genetic[animal.y2] + genetic[dam] + genetic[animal.y2, dam] + litter[y2] + residual[y2])
