# The plainest animal model. With no covariances given, reml finds its own starting values,
# and blup and reliability need --variances.
data: ../data_samples/herd/records.txt
pedigree: ../data_samples/herd/pedigree.txt

traits: [y1]
fixed: [cg, sex]
random:
  genetic: {terms: [animal], relationship: pedigree}
