# Each bull has a level, and a slope on how well his daughters' herds are fed.
data: ../data_samples/sires/records.csv
pedigree:
  file: ../data_samples/sires/pedigree.csv
  sire_model: true

traits: [milk]
fixed: [herd]                              # it takes up the mean effect of feeding
random:
  bulls:
    terms:
      - {class: sire, plus: [{class: mgs, covariate: half}]}
      - {class: sire, covariate: feeding}
    relationship: pedigree
reliability:
  at: {feeding: [-2, 2]}
