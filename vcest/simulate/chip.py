"""Marker genotypes for some of a simulated population."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from vcest.genomic.packed import CODES
from vcest.io.genotypes.bed import BED_MAGIC
from vcest.io.genotypes.calls import NO_CALL, NONE, ONE, TWO, pack_animals
from vcest.pedigree.order import with_ancestors
from vcest.runtime import journal
from vcest.runtime.arrays import Array, places, spans
from vcest.runtime.threads import parallel
from vcest.simulate.genome import Chromosome
from vcest.simulate.population import Population

_CODE_OF_COPIES = np.array([NONE, ONE, TWO], np.uint8)


def write_genotypes(population: Population, parent: Array, folder: Path) -> str:
    """Returns the name of the file."""
    scheme = population.scheme
    # A random half of the youngest animals, so that some parents are genotyped and some sibs are not.
    candidates = min(scheme.animals, 2 * scheme.genotyped)
    genotyped = np.sort(scheme.animals - 1 - population.rng.choice(candidates, scheme.genotyped, replace=False))
    sizes = np.diff(np.arange(scheme.chromosomes + 1) * scheme.markers // scheme.chromosomes)
    chromosomes = _packed_chromosomes(population, parent, genotyped, sizes)
    if scheme.genotype_format == "blupf90":
        _write_digits(folder / "chip.snp", genotyped + 1, np.vstack(list(chromosomes)))
        return "chip.snp"
    with (folder / "chip.bed").open("wb") as handle:
        handle.write(BED_MAGIC)
        handle.writelines(packed.data for packed in chromosomes)
    (folder / "chip.fam").write_text("".join(f"{number} {number} 0 0 0 -9\n" for number in genotyped + 1))
    loci = ((c + 1, k + 1, (k + 0.5) / size) for c, size in enumerate(sizes) for k in range(size))
    (folder / "chip.bim").write_text(
        "".join(f"{c}\tsnp{c}_{k}\t{100 * at:.3f}\t{round(1e8 * at)}\tA\tC\n" for c, k, at in loci)
    )
    return "chip.bed"


def _packed_chromosomes(population: Population, parent: Array, genotyped: Array, sizes: Array) -> Iterator[Array]:
    scheme, rng = population.scheme, population.rng
    needed = np.flatnonzero(with_ancestors(parent, genotyped))
    row = places(needed, len(parent)).astype(np.int64)
    bounds = np.searchsorted(needed, scheme.starts)
    for number, (key, size) in enumerate(zip(population.keys, sizes)):
        journal.progress(f"markers of chromosome {number + 1}")
        chromosome = Chromosome(int(size), key, rng)
        haplotypes = chromosome.empty(len(needed))
        for span in map(slice, bounds, bounds[1:]):
            chromosome.drop(haplotypes, row[parent[needed[span]]], needed[span], haplotypes[span])
        yield _pack(chromosome, haplotypes[row[genotyped]], scheme.missing_calls, int(rng.integers(1 << 62)))


def _pack(chromosome: Chromosome, haplotypes: Array, missing: float, seed: int) -> Array:
    packed = np.zeros((chromosome.loci, -(-len(haplotypes) // 4)), np.uint8)

    def fill(span: slice) -> None:
        codes, rng = (_CODE_OF_COPIES[chromosome.copies(haplotypes[span])], np.random.default_rng([seed, span.start]))
        codes.ravel()[rng.choice(codes.size, rng.binomial(codes.size, missing), replace=False)] = NO_CALL
        pack_animals(codes, span.start, packed)

    parallel(fill, spans(len(haplotypes), 256))
    return packed


def _write_digits(path: Path, ids: Array, packed: Array) -> None:
    digit = np.zeros(4, np.uint8)
    digit[[NONE, ONE, TWO, NO_CALL]] = list(b"0125")
    with path.open("wb") as handle:
        for i, number in enumerate(ids):
            handle.write(f"{number:<10} ".encode() + digit[CODES[packed[:, i // 4], i % 4]].tobytes() + b"\n")
