"""The levels of an autoregressive relationship, from the coordinates in the data."""

from itertools import product

import numpy as np

from vcest.inputs.correlations import given_values
from vcest.inputs.records.used import Records
from vcest.io.tables.text import Text, encode_sorted, join, text
from vcest.params.schema.terms import RandomGroup
from vcest.relationships.autoregressive import Autoregressive, Axis, Grid
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError

_MOST_EMPTY = 30  # levels of the grids for each record


def grid_relationship(records: Records, name: str, spec: RandomGroup) -> tuple[Autoregressive, Indices]:
    """The relationship, and the level of each row of the data; -1 for a row that lacks a coordinate.

    The term's columns that are no axes tell the grids apart. A grid has every combination of the coordinates that occur
    in it, so that plots without a value get solutions too.
    """
    parameters = records.parameters
    axes = spec.relationship.ar1
    classes = spec.terms[0].classes
    others = [column for column in classes if column not in axes]
    coordinates = np.column_stack([_coordinates(records, column) for column in axes])
    grid_names = text([""])
    grid_of_row: Indices = np.zeros(len(coordinates), np.int32)
    if others:
        grid_names, grid_of_row = encode_sorted(join([records.labels(column) for column in others], "\t"))
    grid_of_row = np.where(np.isnan(coordinates).any(1), -1, grid_of_row)
    level = np.full(len(coordinates), -1, np.int32)
    grids: list[Grid] = []
    ids: list[str] = []
    for number, grid_name in enumerate(grid_names.to_pylist()):
        rows = np.flatnonzero(grid_of_row == number)
        if not len(rows):
            continue
        grid, places = zip(*(np.unique(axis.astype(np.int64), return_inverse=True) for axis in coordinates[rows].T))
        shape = [len(axis) for axis in grid]
        if np.prod(shape, dtype=float) > _MOST_EMPTY * len(rows) + 1000:
            raise InputError(
                f"{parameters.where(f'random.{name}.relationship')}: {len(rows):,} records lie scattered over a grid "
                f"of {' by '.join(map(str, shape))}. Round {' and '.join(axes)} to the rows and columns of the field."
            )
        level[rows] = len(ids) + np.ravel_multi_index(places, shape)
        grids.append(list(grid))
        of_grid = dict(zip(others, grid_name.split("\t")))
        for point in product(*grid):
            labels = of_grid | dict(zip(axes, map(str, point)))
            ids.append(":".join(labels[column] for column in classes))
    if not grids:
        raise InputError(f"{records.table.path}: no record has {' and '.join(classes)}. Check these columns.")
    names = [f"rho[{axis}]" for axis in axes]
    rho = given_values(parameters, name, names, spec.relationship.rho)
    if (np.abs(rho) >= 1).any():
        raise InputError(f"{parameters.where(f'random.{name}.relationship')}: rho must lie between -1 and 1.")
    spaced = [_axis(records, name, column, [grid[number] for grid in grids]) for number, column in enumerate(axes)]
    values = np.array([axis.parameter(value) for axis, value in zip(spaced, rho)])
    return Autoregressive(text(ids), grids, spaced, values, not np.isnan(rho).any()), level


def _axis(records: Records, group: str, column: str, coordinates: list[Indices]) -> Axis:
    """From its coordinates in each grid."""
    gaps = np.concatenate([np.diff(of_grid) for of_grid in coordinates])
    if not len(gaps):
        raise InputError(
            f"{records.parameters.where(f'random.{group}.relationship')}: {column} has one value in each series or "
            "field, so ar1 has nothing to correlate along it. Take it out of 'ar1', or take the column that parts the "
            "series out of the term's class."
        )
    return Axis.of(column, gaps)


def _coordinates(records: Records, column: str) -> Floats:
    """With NaN where one is missing."""
    cells: Text = records.whole_numbers(column, None)
    return np.array(cells.cast("float64").fill_null(np.nan))
