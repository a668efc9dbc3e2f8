# A QTL scan over windows of markers, with a polygenic background. Run it with vcest scan.
data: ../data_samples/herd/records.txt
pedigree: ../data_samples/herd/pedigree.txt
genotypes: ../data_samples/herd/chip.bed

traits: [y1]
fixed: [cg, sex]
random:
  polygenic: {terms: [animal], relationship: pedigree}
scan:
  class: animal
  window: 30
  step: 15
  bootstrap: 199                 # for genome-wide thresholds
