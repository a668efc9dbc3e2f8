"""Marker genotypes for some of a simulated population."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from vcest.genomic.packed import CODES
from vcest.io.genotypes.bed import BED_MAGIC
from vcest.io.genotypes.calls import CODE_OF_COPIES, NO_CALL, bytes_for, pack_animals
from vcest.pedigree.order import with_ancestors
from vcest.runtime import journal
from vcest.runtime.arrays import Bytes, Floats, Indices, places, spans
from vcest.runtime.threads import parallel
from vcest.simulate.genome import Chromosome, Haplotypes
from vcest.simulate.population import SimulatedPopulation

_CENTIMORGANS = 100  # in a chromosome
_BASE_PAIRS = 1e8


def write_genotypes(population: SimulatedPopulation, parent: Indices, folder: Path) -> tuple[str, Floats]:
    """Write the chip's files. ``parent`` is the true pedigree.

    Returns the name of the file with the calls, and the founders' allele frequencies as breeds by markers.
    """
    scheme = population.scheme
    # A random half of the youngest animals, so that some parents are genotyped and some sibs are not.
    candidates = min(scheme.animals, 2 * scheme.genotyped)
    genotyped = np.sort(scheme.animals - 1 - population.rng.choice(candidates, scheme.genotyped, replace=False))
    marker_counts = np.diff(np.arange(scheme.chromosomes + 1) * scheme.markers // scheme.chromosomes)
    frequencies: list[Floats] = []
    chromosomes = _packed_chromosomes(population, parent, genotyped, marker_counts, frequencies)
    if scheme.genotype_format == "blupf90":
        path = folder / "chip.snp"
        _write_digits(path, genotyped + 1, np.vstack(list(chromosomes)))
    else:
        path = folder / "chip.bed"
        _write_plink(path, genotyped + 1, chromosomes, marker_counts)
    return path.name, np.hstack(frequencies)


def _packed_chromosomes(
    population: SimulatedPopulation,
    parent: Indices,
    genotyped: Indices,
    marker_counts: Indices,
    frequencies: list[Floats],
) -> Iterator[Bytes]:
    """The calls of each chromosome. Its markers are dropped through the genotyped animals' ancestors alone."""
    scheme = population.scheme
    needed = np.flatnonzero(with_ancestors(np.maximum(parent, -1), genotyped))
    row_of = places(needed, len(parent)).astype(np.int64)
    parent_rows = np.where(parent[needed] < 0, parent[needed], row_of[np.maximum(parent[needed], -1)])
    generations = [slice(*bounds) for bounds in pairwise(np.searchsorted(needed, scheme.generation_starts))]
    for number, (key, markers) in enumerate(zip(population.chromosome_keys, marker_counts), 1):
        journal.progress(f"markers of chromosome {number}")
        chromosome = Chromosome(int(markers), key, scheme.breeds, population.rng)
        frequencies.append(chromosome.frequency)
        haplotypes = chromosome.empty(len(needed))
        for rows in generations:
            chromosome.drop(haplotypes, parent_rows[rows], needed[rows], haplotypes[rows])
        seed = int(population.rng.integers(1 << 62))
        yield _pack(chromosome, haplotypes[row_of[genotyped]], scheme.missing_calls, seed)


def _pack(chromosome: Chromosome, haplotypes: Haplotypes, missing_share: float, seed: int) -> Bytes:
    """Each run of animals has a generator of its own, so that the missing calls do not depend on the threads."""
    packed = np.zeros((chromosome.loci, bytes_for(len(haplotypes))), np.uint8)

    def fill(span: slice) -> None:
        codes = CODE_OF_COPIES[chromosome.copies(haplotypes[span])]
        rng = np.random.default_rng([seed, span.start])
        missing = rng.choice(codes.size, rng.binomial(codes.size, missing_share), replace=False)
        codes.ravel()[missing] = NO_CALL
        pack_animals(codes, span.start, packed)

    parallel(fill, spans(len(haplotypes), 256))
    return packed


def _write_plink(path: Path, ids: Indices, chromosomes: Iterable[Bytes], marker_counts: Indices) -> None:
    with path.open("wb") as bed:
        bed.write(BED_MAGIC)
        bed.writelines(packed.data for packed in chromosomes)
    path.with_suffix(".fam").write_text("".join(f"{animal} {animal} 0 0 0 -9\n" for animal in ids))
    with path.with_suffix(".bim").open("w") as bim:
        for chromosome, markers in enumerate(marker_counts, 1):
            for k in range(markers):
                along = (k + 0.5) / markers
                name = f"snp{chromosome}_{k + 1}"
                bim.write(f"{chromosome}\t{name}\t{_CENTIMORGANS * along:.3f}\t{round(_BASE_PAIRS * along)}\tA\tC\n")


def _write_digits(path: Path, ids: Indices, packed: Bytes) -> None:
    digit_of_code = np.zeros(4, np.uint8)
    digit_of_code[CODE_OF_COPIES] = list(b"012")
    digit_of_code[NO_CALL] = ord("5")
    with path.open("wb") as handle:
        for i, animal in enumerate(ids):
            codes = CODES[packed[:, i // 4], i % 4]
            handle.write(f"{animal:<10} ".encode() + digit_of_code[codes].tobytes() + b"\n")
