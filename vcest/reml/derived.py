"""Functions of the estimates, with their standard errors."""

import numpy as np
import pandas as pd

from vcest.model.model import Model
from vcest.reml.estimates import Estimates
from vcest.results.derived.formulas import Formula
from vcest.results.derived.rows import derived_rows, rows_table
from vcest.runtime import journal
from vcest.runtime.arrays import Array


def derived_table(model: Model, estimates: Estimates, formulas: dict[str, Formula]) -> pd.DataFrame:
    """The table derived.txt."""
    rows = derived_rows(model, formulas)
    built_in = len(rows) - len(formulas)

    def values(matrices: list[Array], theta: Array) -> Array:
        """The user's formulas see the matrices of variances.txt."""
        as_listed = estimates.uncertainty.parameterisation.at_origin(matrices, theta)
        by_row = (row.formula(matrices if n < built_in else as_listed) for n, row in enumerate(rows))
        return np.array([np.broadcast_to(value, theta.shape[1]) for value in by_row], complex)

    columns = estimates.columns(values, unless_unidentified=True)
    for name, value in zip(formulas, columns["estimate"][built_in:]):
        if not np.isfinite(value):
            journal.warn(
                f"The formula {name} has no value at the estimates, as from a division by zero or from components that "
                "cannot be separated. It is NA."
            )
    return rows_table(rows, columns)
