# Daughters' records, with the effects of their sires and half those of their maternal grandsires.
data: ../data_samples/sires/records.csv
pedigree:
  file: ../data_samples/sires/pedigree.csv
  sire_model: true                         # the third column is the maternal grandsire

traits: [milk]
fixed: [herd]
random:
  bulls:
    terms: [{class: sire, plus: [{class: mgs, covariate: half}]}]    # the column half is always 0.5
    relationship: pedigree
reml:
  derived:
    heritability: 4 * bulls / (1.25 * bulls + residual)
