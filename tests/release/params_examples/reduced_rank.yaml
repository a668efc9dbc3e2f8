# Four genetic components described by two principal components, with half the equations.
data: ../data_samples/herd/records.txt
pedigree: ../data_samples/herd/pedigree.txt

traits: [y1, y2]
fixed: [cg, sex]
random:
  genetic:
    terms: [animal, dam]
    relationship: pedigree
    structure: {rank: 2}
