"""The values of a categorical trait, as the scores 1, 2, ... of its categories."""

import numpy as np

from vcest.inputs.records.outliers import suspect_scores
from vcest.inputs.records.values import Column
from vcest.io.tables.table import Table
from vcest.io.tables.text import MISSING, encode, is_number
from vcest.params.schema.parameters import Parameters
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError, counted, listing, titled

_MOST_UNLISTED = 20  # categories that are taken from the data; more are hardly meant as such


def read_categories(table: Table, parameters: Parameters, trait: str) -> tuple[tuple[str, ...], Floats]:
    """The categories from low to high, and each row's score, or NaN. Numbers match however they are written."""
    assert parameters.data
    column = parameters.column_of(trait)
    where = parameters.where(f"traits.{trait}.levels")
    distinct, codes = encode(table.labels(column))
    values = distinct.to_pylist()
    codes_for_none = (*parameters.data.missing, *parameters.data.missing_traits, *parameters.non_normal[trait].missing)
    own_codes = set(map(_key, codes_for_none))
    missing: set[str | float] = own_codes | set(MISSING)
    categories = parameters.non_normal[trait].levels
    if not categories:
        missing |= _suspects(table, column, values, codes, missing)
        categories = _from_data([value for value in values if _key(value) not in missing], parameters, trait)
    score_of = {_key(name): score for score, name in enumerate(categories, 1)}
    if len(score_of) < len(categories):
        raise InputError(f"{where}: two of the levels are the same number. List each once.")
    for name in categories:
        if _key(name) in own_codes:
            raise InputError(
                f"{where}: '{name}' is a level of {trait}, but under 'data' it is a code for no value. Remove one."
            )
    for number, value in enumerate(values):
        if _key(value) not in score_of and _key(value) not in missing:
            rows = np.flatnonzero(codes == number)
            raise InputError(
                f"{table.where(rows[0])}, column {column}: '{value}' is not among the levels of "
                f"{titled('trait', trait)} ({listing(categories, len(categories), 12)}), in "
                f"{counted(len(rows), 'record')}. Correct it, add it to traits.{trait}.levels, or if it means no value "
                "list it under data.missing_traits."
            )
    scores = np.array([*(score_of.get(_key(value), np.nan) for value in values), np.nan])
    return categories, scores[codes]


def _suspects(table: Table, column: str, values: list[str], codes: Indices, missing: set[str | float]) -> set[float]:
    """The numbers that are left out, since they lie far from the other categories. ``codes`` index ``values``."""
    keys = [_key(value) for value in values]
    numbers = np.array([key if isinstance(key, float) and key not in missing else np.nan for key in keys])
    scores = np.unique(numbers[~np.isnan(numbers)])
    if len(scores) > 2 * _MOST_UNLISTED:
        return set()
    suspects = suspect_scores(scores)
    by_row = np.append(numbers, np.nan)[codes]
    return set(np.unique(by_row[Column(table, column, by_row).unusable(suspects)]).tolist())


def _key(value: str) -> str | float:
    return float(value.replace(",", ".")) if is_number(value) else value


def _from_data(values: list[str], parameters: Parameters, trait: str) -> tuple[str, ...]:
    """Numbers have an order of their own. Words have none."""
    where = parameters.where(f"traits.{trait}")
    spellings = {_key(value): value for value in reversed(values)}
    most = 2 if parameters.non_normal[trait].type == "binary" else _MOST_UNLISTED
    found = listing(values, len(values))
    if not 2 <= len(spellings) <= most:
        raise InputError(
            f"{where}: its column has {counted(len(spellings), 'different value')} ({found}), which does not suit its "
            "type. Check the column, or list the categories under 'levels'."
        )
    numbers = sorted(key for key in spellings if isinstance(key, float))
    if len(numbers) < len(spellings):
        raise InputError(f"{where}: the order of {found} is not known. List them from low to high under 'levels'.")
    categories = tuple(spellings[number] for number in numbers)
    journal.note(f"The categories of {trait} are {', '.join(categories)}")
    return categories
