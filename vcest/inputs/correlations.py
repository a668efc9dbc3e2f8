"""The given values of parameters that are no (co)variances: from the parameter file, or from an earlier reml."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vcest.model.model import Model
from vcest.params.schema.parameters import Parameters
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError
from vcest.store.run import Run

_CORRELATIONS = ("rho[", "log_variance[")  # how their names begin


def given_values(
    parameters: Parameters, group: str, names: Sequence[str], written: Sequence[float], absent: float | None = None
) -> Floats:
    """Those in the parameters.txt beside the file of ``variances``, or else the ``written`` ones, or else NaN.

    ``absent`` stands for a name that the parameters.txt lacks; without it, that is refused.
    """
    if not parameters.variances:
        return np.array(written or np.full(len(names), np.nan), float)
    path = parameters.variances.with_name("parameters.txt")
    values = _estimates_beside(parameters.variances)
    if values is None:
        if written:
            return np.array(written, float)
        fault = "this is from another run" if path.exists() else "there is no such file"
        raise InputError(
            f"{path}: {fault}, and the variances beside it need {names[0]} of {group} from it. Copy it from the "
            "results of the same reml run, or if that lacked it, run reml with this model."
        )
    if absent is not None:
        return np.array([values.get((group, name), absent) for name in names])
    for name in names:
        if not np.isfinite(values.get((group, name), np.nan)):
            raise InputError(f"{path}: there is no value for {name} of {group}. It must come from the same model.")
    return np.array([values[group, name] for name in names])


def unused_correlations(variances: Path, model: Model) -> list[str]:
    """The grid's correlations and the residual's log-linear coefficients that the fit had, and this model lacks."""
    used = {(correlation.group, correlation.name) for correlation in model.correlations}
    return [
        f"{name} of {group}"
        for group, name in _estimates_beside(variances) or ()
        if name.startswith(_CORRELATIONS) and (group, name) not in used
    ]


def _estimates_beside(variances: Path) -> dict[tuple[str, str], float] | None:
    """By group and name. None if there is no parameters.txt, or if the run that wrote the variances wrote none."""
    path = variances.with_name("parameters.txt")
    if not path.is_file():
        return None
    run = Run(variances.parent)
    summary = run.summary_of(variances.name)
    if summary and path.name not in summary["files"]:
        return None
    table = run.table(path.name, ["group", "name", "estimate"])
    keys = zip(table.text("group").to_pylist(), table.text("name").to_pylist())
    return dict(zip(keys, table.numbers("estimate", ["NA"])))
