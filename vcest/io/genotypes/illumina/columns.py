"""Which columns of a report in the standard form hold the samples' names and the alleles."""

import re

from vcest.io.genotypes.illumina.parts import MARKER_COLUMN, Header, squeezed
from vcest.io.genotypes.pieces import Lines, PieceCells
from vcest.runtime import journal
from vcest.runtime.errors import InputError, listing

CODINGS = ("ab", "top", "forward", "plus", "design")
"""In order of preference. AB and Top are the same on every genome assembly, and Forward and Plus are not."""

_SAMPLE_ID = "sampleid"
_SAMPLE_NAME = "samplename"
_PLACE_ON_CHIP = re.compile(r"\d+_R\d+C\d+")


def is_standard(header: Header, sample_column: str | None) -> bool:
    has_samples = sample_column or any(header.place(name) is not None for name in (_SAMPLE_ID, _SAMPLE_NAME))
    return header.place(MARKER_COLUMN) is not None and bool(has_samples)


def choose_coding(header: Header, wanted: str | None) -> str:
    """That which the user or an earlier report of the file has ``wanted``, or else the best. It may have no name."""
    present = [
        coding
        for coding in (*CODINGS, "")
        if header.place(f"allele1{coding}") is not None and header.place(f"allele2{coding}") is not None
    ]
    if not present:
        raise InputError(
            f"{header.where}: no two columns hold the alleles. Export the report with 'Allele1 - AB' and "
            f"'Allele2 - AB', or those of Top or Forward. It has: {listing(header.names, len(header.names), 12)}."
        )
    if wanted is not None and wanted not in present:
        raise InputError(
            f"{header.where}: the alleles are wanted in the coding '{wanted}', but this report has "
            f"{', '.join(map(repr, present))}. Set genotypes.coding to one that all reports of the file have."
        )
    return present[0] if wanted is None else wanted


def choose_sample_column(header: Header, first_lines: Lines, wanted: str | None) -> int:
    """The place of the animals' IDs: Sample ID, unless that is only the sample's place on the chip."""
    if wanted:
        place = header.place(squeezed(wanted))
        if place is None:
            raise InputError(
                f"{header.where}: there is no column '{wanted}'. Set genotypes.sample_column to one of: "
                f"{listing(header.names, len(header.names), 12)}."
            )
        return place
    places = [place for place in map(header.place, (_SAMPLE_ID, _SAMPLE_NAME)) if place is not None]
    if len(places) == 1:
        return places[0]
    of_id, of_name = places
    is_whole = PieceCells(first_lines, header.separator).widths > max(places)
    cells = PieceCells(first_lines.filter(is_whole), header.separator)
    ids, names = (cells.column(place).unique().to_pylist() for place in places)
    if ids == names or not any(names):
        return of_id
    if all(map(_PLACE_ON_CHIP.fullmatch, ids)):
        return of_name
    both = f"{header.where}: the samples have a 'Sample ID', such as {ids[0]}, and a 'Sample Name', such as {names[0]}."
    remedy = "Set genotypes.sample_column to the one that holds the animals' IDs."
    if ids == [str(number + 1) for number in range(len(ids))]:
        raise InputError(f"{both} The first may be only a running number. {remedy}")
    journal.warn(f"{both} The first is used. {remedy}")
    return of_id
