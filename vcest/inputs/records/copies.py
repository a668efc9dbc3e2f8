"""Records that are in the data twice, as when a batch is appended again.

Two records of one *unit*, which is to say with the same classes and covariates, may be two measurements. They then
agree in all traits with about the chance p that any two records do, while copies nearly always agree. So each pair adds
to a log-likelihood ratio for copies: about -log p if it agrees, and log(0.05 / (1 - p)) if it does not.

Where units do have several measurements, that ratio is low. A batch then still shows as a run of lines that repeats an
earlier run, which has the chance of the product of its p.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from vcest.io.tables.hashing import HASH_MULTIPLIER
from vcest.io.tables.table import Table
from vcest.runtime import findings
from vcest.runtime.arrays import Array, Floats, Indices, Mask
from vcest.runtime.errors import counted, listing
from vcest.runtime.finding import Finding

_COPIES_THAT_DIFFER = 0.05  # as when some were corrected before they were sent again
_EVIDENCE = np.log(100)
_EVIDENCE_OF_RUN = np.log(1e6)  # beyond what the number of places for a run accounts for
_SHORTEST_RUN = 5
_LAGS = 20  # the commonest distances from a record to its like, at which runs are sought


@dataclass(frozen=True)
class _Copies:
    later: Indices
    earlier: Indices


def copied_rows(table: Table, rows: Indices, units: Iterable[Array], y: Floats) -> Indices:
    """The rows to leave out as copies, among these ``rows`` of the table.

    ``units`` yields a number for each record, for each class and covariate. ``y`` is records by traits.
    """
    unit = np.zeros(len(rows), np.uint64)
    for column in units:
        unit = _mixed(unit, column)
        if np.diff(np.sort(unit)).all():
            return np.empty(0, np.int64)
    outcome = np.zeros(len(rows), np.uint64)
    for column in y.T:
        outcome = _mixed(outcome, column)
    record = _mixed(unit, outcome)
    if np.diff(np.sort(record)).all():
        return np.empty(0, np.int64)
    original = _first_places(record)
    chance = _chance_of_agreeing(outcome, original)
    if _are_repeats_copies(_first_places(unit), original, chance):
        later = np.flatnonzero(original != np.arange(len(rows)))
        return _leave_out(table, _Copies(rows[later], rows[original[later]]), len(rows))
    runs = _repeated_runs(record, original, chance)
    if len(runs.later):
        findings.refuse(_finding(table, _Copies(rows[runs.later], rows[runs.earlier])))
    return np.empty(0, np.int64)


def _mixed(keys: Array, column: Array) -> Array:
    """Hashes of the keys together with one more column."""
    return keys * np.uint64(HASH_MULTIPLIER) + pd.util.hash_array(np.ascontiguousarray(column))


def _first_places(keys: Array) -> Indices:
    """For each key, where it first occurs."""
    codes, distinct = pd.factorize(keys)
    first = np.empty(len(distinct), np.int64)
    first[codes[::-1]] = np.arange(len(keys))[::-1]
    return first[codes]


def _chance_of_agreeing(outcome: Array, original: Indices) -> Floats:
    """For each record, the share of the records with its traits' values. Its own likes count only once."""
    codes, _ = pd.factorize(outcome)
    own_likes = np.bincount(original, minlength=len(codes))[original] - 1
    return np.asarray((np.bincount(codes)[codes] - np.minimum(own_likes, 1)) / len(codes))


def _are_repeats_copies(first_of_unit: Indices, original: Indices, chance: Floats) -> bool:
    """Whether the second records of the units are copies of the first, rather than further measurements."""
    later = np.flatnonzero(first_of_unit != np.arange(len(first_of_unit)))
    first = first_of_unit[later]
    agrees = original[later] == first
    # Each unit counts once, so that one large cell of equal scores is no evidence, and neither is the order of lines.
    further = np.bincount(first, minlength=len(original))
    agreeing = np.bincount(first, agrees, minlength=len(original))
    units = np.flatnonzero(further)
    is_uniform = agreeing[units] == further[units]
    for_copies = np.log((1 - _COPIES_THAT_DIFFER) / chance[units[is_uniform]]).sum()
    against = np.log(_COPIES_THAT_DIFFER) * np.count_nonzero(~is_uniform)
    return bool(is_uniform.mean() > 0.5 and for_copies + against > _EVIDENCE)


def _repeated_runs(record: Array, original: Indices, chance: Floats) -> _Copies:
    """The runs of records that repeat an earlier run beyond chance. Only a record's first occurrence is evidence."""
    lag = np.arange(len(record)) - original
    votes = np.bincount(lag)
    votes[0] = 0
    later = [np.empty(0, np.int64)]
    earlier = [np.empty(0, np.int64)]
    is_taken = np.zeros(len(record), bool)
    for distance in np.argsort(-votes, kind="stable")[:_LAGS]:
        if votes[distance] < _SHORTEST_RUN:
            break
        repeats = (record[distance:] == record[:-distance]) & ~is_taken[distance:]
        run = np.cumsum(~repeats)
        is_evidence = repeats & (lag[distance:] == distance)
        evidence = np.bincount(run, np.where(is_evidence, -np.log(chance[distance:]), 0))
        is_beyond_chance = evidence > _EVIDENCE_OF_RUN + np.log(len(record))
        is_long = np.bincount(run, is_evidence) >= _SHORTEST_RUN
        places = np.flatnonzero(repeats & (is_beyond_chance & is_long)[run])
        is_taken[places + distance] = True
        later.append(places + distance)
        earlier.append(places)
    return _Copies(np.concatenate(later), np.concatenate(earlier))


def _leave_out(table: Table, copies: _Copies, records: int) -> Indices:
    """A few that differ in a column outside the model may be records of their own, and stay."""
    if not findings.is_many(len(copies.later), records):
        is_copy = _are_alike(table, copies.later, copies.earlier)
        if np.count_nonzero(~is_copy) >= findings.FEWEST_MANY:
            findings.refuse(_finding(table, _Copies(copies.later[~is_copy], copies.earlier[~is_copy])))
        copies = _Copies(copies.later[is_copy], copies.earlier[is_copy])
    if len(copies.later) and findings.mend(_finding(table, copies), "left_out", "The copies are left out.", records):
        return copies.later
    return np.empty(0, np.int64)


def _are_alike(table: Table, rows: Indices, others: Indices) -> Mask:
    """Whether each row has the cells of its partner."""
    grid = table.grid
    width = grid.widths[table.start + np.append(rows, others)].min()
    cells, other_cells = (grid.cells(table.start + chosen, np.arange(width)) for chosen in (rows, others))
    is_same_cell = np.array(pc.equal(cells, other_cells)).reshape(len(rows), width)
    return np.asarray(is_same_cell.all(axis=1))


def _finding(table: Table, copies: _Copies) -> Finding:
    lines = table.lines[copies.later]
    originals = table.lines[copies.earlier]
    pairs = (f"{copy} of {original}" for copy, original in zip(lines, originals))
    problem = (
        f"{table.path}: {counted(len(lines), 'line')} copied from earlier ones: line {listing(pairs, len(lines))}."
    )
    return Finding("copied_lines", problem, "Remove the copies.", table.path, lines=lines, values=originals)
