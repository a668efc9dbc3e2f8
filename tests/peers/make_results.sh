#!/usr/bin/env bash
# Makes results/ from the sample data. Those in the repository are from GEMMA 0.98.5, and from R 4.5.3 with the packages
# lme4 2.0.6 and rrBLUP 4.6.3.
set -euo pipefail
cd "$(dirname "$0")"
samples=$PWD/../../data_samples
results=$PWD/results
Rscript fit.R "$samples" "$results"

# GEMMA takes the trait from the .fam file, and makes G from the animals that have it. For that step, all do.
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
cp "$samples"/herd/chip.{bed,bim} .
awk '{ $6 = 1; print }' "$samples"/herd/chip.fam > chip.fam
gemma -silence -bfile chip -gk 1 -maf 0.05 -o g
awk 'NR == FNR { y[$1] = $7; next } { $6 = $2 in y ? y[$2] : "NA"; print }' "$samples"/herd/{records.txt,chip.fam} > chip.fam
gemma -silence -bfile chip -k output/g.cXX.txt -maf 0.05 -lmm 1 -o null

# It would estimate the variances anew with each marker. These bounds hold their ratio at that of the null model.
bounds=$(awk '/^## vg/ { g = $NF } /^## ve/ { print "-lmin", g / $NF * 0.99999, "-lmax", g / $NF * 1.00001 }' output/null.log.txt)
gemma -silence -bfile chip -k output/g.cXX.txt -maf 0.05 -lmm 1 $bounds -o tests
# A missing call gets the mean of the recorded animals there, and of all animals here. So only complete markers are kept.
awk 'NR == 1 || ($4 == 0 && NR % 3 == 0)' output/tests.assoc.txt | cut -f 2,5,8 > "$results/gemma_tests.txt"
