"""Illumina's final reports: the standard form with a line for each call, and the matrix with one for each marker."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.genotypes.calls import Calls
from vcest.io.genotypes.pairs import AllelePairs
from vcest.io.genotypes.pieces import Cells, Lines, line_pieces
from vcest.io.samples import require_samples
from vcest.io.tables.table import trimmed
from vcest.io.tables.text import Text, encode, first_few, lookup, text
from vcest.runtime import journal
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import InputError, counted, listing

# In order of preference. AB and Top are the same on every genome assembly, and Forward and Plus are not.
_CODINGS = ("ab", "top", "forward", "plus", "design")
_SAMPLE_COLUMNS = ("sampleid", "samplename")
_MARKER_COLUMN = "snpname"
_MOST_HEADER_LINES = 200


def is_final_report(opening: str) -> bool:
    """Whether a file's first text, in lower case, is that of a report, with or without its [Header]."""
    if re.search(r"(^|[\r\n])\s*\[(header|data)\]", opening):
        return True
    return any(_names_the_columns(line) for line in opening.splitlines())


def _names_the_columns(line: str) -> bool:
    """Whether this is the line of column names of the standard form."""
    squeezed = _squeezed(line)
    return _MARKER_COLUMN in squeezed and "allele1" in squeezed


def _squeezed(name: str) -> str:
    """Only the letters and digits, so that 'Allele1 - AB' and R's 'Allele1...AB' are alike."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


@dataclass(frozen=True)
class _Header:
    """What stands above the calls."""

    where: str  # the line of the column names
    names: list[str]
    separator: str | None  # None for blanks
    declared: dict[str, int]  # the counts under [Header], such as numsamples

    def place(self, name: str) -> int | None:
        names = [_squeezed(name) for name in self.names]
        return names.index(name) if name in names else None


def read_final_report(path: Path, missing: Sequence[str] = ()) -> Calls:
    """The calls of either form. A report that holds fewer samples or markers than it declares draws a warning."""
    header, body = _read_header(path)
    pairs = AllelePairs(path, missing)
    if header.place(_MARKER_COLUMN) is not None and any(header.place(name) is not None for name in _SAMPLE_COLUMNS):
        calls = _read_standard(path, header, body, pairs)
    else:
        calls = _read_matrix(path, header, body, pairs)
    for key, noun, present in (("numsamples", "sample", len(calls.ids)), ("numsnps", "marker", len(calls.markers))):
        if present < header.declared.get(key, 0):
            journal.warn(
                f"{path}: its header declares {counted(header.declared[key], noun)}, but it holds {present:,}. "
                "Unless the others were taken out on purpose, it is cut short: copy it again."
            )
    return calls


def _read_header(path: Path) -> tuple[_Header, Iterator[Lines]]:
    """The header, and the pieces of the lines beneath it."""
    pieces = line_pieces(path)
    declared: dict[str, int] = {}
    after_data_mark = False
    for lines in pieces:
        for row, line in enumerate(lines.text[:_MOST_HEADER_LINES].to_pylist()):
            if line.lstrip().lower().startswith("[data]"):
                after_data_mark = True
            elif after_data_mark or _names_the_columns(line):
                separator = next((mark for mark in "\t,;" if mark in line), None)
                names = trimmed([name.strip() for name in line.split(separator)])
                body = chain([lines.after(row + 1)], pieces)
                return _Header(lines.where(row), names, separator, declared), filter(len, body)
            elif count := re.fullmatch(r"(numsamples|numsnps)(\d+)", _squeezed(line)):
                declared[count[1]] = int(count[2])
    raise InputError(f"{path}: this final report has no calls under [Data]. Check that it was written in full.")


class _Register:
    """Names that are numbered in the order in which a file first gives them."""

    def __init__(self) -> None:
        self.names = text([])

    def numbers(self, cells: Text) -> tuple[Indices, Indices]:
        """Each cell's number, and the places of the cells that bring a new name."""
        numbers = lookup(cells, self.names)
        unknown = np.flatnonzero(numbers < 0)
        if not len(unknown):
            return numbers, unknown
        new_names, codes = encode(cells.take(unknown))
        numbers[unknown] = len(self.names) + codes
        self.names = pa.concat_arrays([self.names, new_names])
        return numbers, unknown[np.unique(codes, return_index=True)[1]]


def _read_standard(path: Path, header: _Header, body: Iterable[Lines], pairs: AllelePairs) -> Calls:
    """Lines of marker, sample and two alleles, in any order."""
    columns = _standard_columns(path, header)
    width = max(columns.values()) + 1
    samples = _Register()
    markers = _Register()
    marker_map: dict[str, list[Text]] = {name: [] for name in ("chr", "position") if name in columns}
    lines_of_sample = np.zeros(0, np.int64)
    for lines in body:
        cells = Cells(lines, header.separator, width)
        _require_width(lines, cells.widths < width, header)
        sample_names = cells.column(columns["sample"])
        marker_names = cells.column(columns["marker"])
        _require_width(lines, np.array(pc.equal(sample_names, "")) | np.array(pc.equal(marker_names, "")), header)

        def where(row: int, lines: Lines = lines, animal: Text = sample_names, marker: Text = marker_names) -> str:
            return f"{lines.where(row)}: animal {animal[row]} at marker {marker[row]}"

        sample_numbers, _ = samples.numbers(sample_names)
        marker_numbers, new_markers = markers.numbers(marker_names)
        alleles = pairs.alleles(cells.block(np.array([columns["allele1"], columns["allele2"]])))
        pairs.add(sample_numbers, marker_numbers, alleles.reshape(-1, 2), where)
        for name, parts in marker_map.items():
            parts.append(cells.column(columns[name]).take(new_markers))
        lines_of_sample = np.pad(lines_of_sample, (0, len(samples.names) - len(lines_of_sample)))
        lines_of_sample += np.bincount(sample_numbers, minlength=len(samples.names))

    calls = pairs.calls(require_samples(samples.names, path), markers.names)
    incomplete = calls.ids.filter(lines_of_sample < len(calls.markers))
    if len(incomplete):
        journal.warn(
            f"{path}: some of the {len(calls.markers):,} markers have no line for {counted(len(incomplete), 'animal')}"
            f", and are taken as missing calls: {first_few(incomplete)}. Check that the file is whole, and of one chip."
        )
    if "chr" in marker_map:
        calls = replace(calls, chromosomes=pa.concat_arrays(marker_map["chr"]))
    if "position" in marker_map:
        calls = replace(calls, positions=pa.concat_arrays(marker_map["position"]))
    return calls


def _standard_columns(path: Path, header: _Header) -> dict[str, int]:
    """The places of sample, marker, allele1 and allele2, and of chr and position if the report has them."""
    coding = next((coding for coding in (*_CODINGS, "") if _has_alleles(header, coding)), None)
    if coding is None:
        raise InputError(
            f"{header.where}: no two columns hold the alleles. Export the report with 'Allele1 - AB' and "
            f"'Allele2 - AB', or those of Top or Forward. It has: {listing(header.names, len(header.names), 12)}."
        )
    sample = next(name for name in _SAMPLE_COLUMNS if header.place(name) is not None)
    wanted = {
        "sample": sample,
        "marker": _MARKER_COLUMN,
        "allele1": f"allele1{coding}",
        "allele2": f"allele2{coding}",
        "chr": "chr",
        "position": "position",
    }
    places = {role: header.place(name) for role, name in wanted.items()}
    columns = {role: place for role, place in places.items() if place is not None}
    journal.note(
        f"{path}: an Illumina final report, read from the columns '{header.names[columns['sample']]}', "
        f"'{header.names[columns['allele1']]}' and '{header.names[columns['allele2']]}'"
    )
    return columns


def _has_alleles(header: _Header, coding: str) -> bool:
    return header.place(f"allele1{coding}") is not None and header.place(f"allele2{coding}") is not None


def _require_width(lines: Lines, wrong: Mask, header: _Header) -> None:
    if wrong.any():
        raise InputError(
            f"{lines.where(int(wrong.argmax()))}: this line does not fill the report's columns "
            f"({listing(filter(None, header.names), len(header.names))}). It is cut short or damaged: copy it again."
        )


def _read_matrix(path: Path, header: _Header, body: Iterable[Lines], pairs: AllelePairs) -> Calls:
    """A column for each sample. A call may have its score after a bar, as in AB|0.87."""
    if any(_squeezed(name).startswith("allele1") for name in header.names):
        raise InputError(
            f"{header.where}: a final report needs the columns 'SNP Name' and 'Sample ID', separated by tabs or "
            "commas. Export it so."
        )
    # Blanks cannot mark the empty cell above the markers' names.
    ids = require_samples(text(header.names if header.separator is None else header.names[1:]), path)
    marker_names: list[Text] = []
    markers = 0
    for lines in body:
        filled = replace(lines, text=pc.ascii_rtrim(lines.text, " \t,;"))
        cells = Cells(filled, header.separator)
        _require_width(lines, cells.widths != 1 + len(ids), header)
        names = cells.column(0)

        def where(call: int, lines: Lines = lines, names: Text = names) -> str:
            row, animal = divmod(call, len(ids))
            return f"{lines.where(row)}: animal {ids[animal]} at marker {names[row]}"

        calls = cells.block(np.arange(1, 1 + len(ids)))
        if re.fullmatch(r"..\|.+", calls[0].as_py()):
            calls = pc.utf8_slice_codeunits(calls, 0, 2)
        each_animal = np.tile(np.arange(len(ids)), len(names))
        each_marker = np.repeat(np.arange(markers, markers + len(names)), len(ids))
        pairs.add(each_animal, each_marker, pairs.split(calls, where), where)
        marker_names.append(names)
        markers += len(names)
    if not markers:
        raise InputError(f"{path}: this final report has no calls under [Data]. Check that it was written in full.")
    journal.note(f"{path}: an Illumina final report in matrix form, with a column for each animal")
    return pairs.calls(ids, pa.concat_arrays(marker_names))
