"""The approximation's own error, from exact solves for a stratified sample of animals."""

import numpy as np
import pandas as pd

from vcest.relationships.additive import Additive, SingleStep
from vcest.reliability.approximate import Approximation
from vcest.reliability.solves import exact_errors
from vcest.runtime import journal
from vcest.runtime.arrays import Array


def agreement(exact: Array, approximate: Array) -> dict[str, float]:
    """The slope is that of the exact on the approximate values."""
    varies = len(exact) > 2 and min(exact.std(), approximate.std()) > 1e-9
    correlation = float(np.corrcoef(exact, approximate)[0, 1]) if varies else np.nan
    return {
        "correlation": correlation,
        "slope": correlation * exact.std() / approximate.std() if varies else np.nan,
        "mean_error": float((approximate - exact).mean()),
        "mean_absolute_error": float(np.abs(approximate - exact).mean()),
    }


def audit(approximation: Approximation, number: int, reliabilities: Array) -> pd.DataFrame:
    """Animals are drawn evenly along the ranking by reliability, half of them genotyped. Nothing is fitted to them."""
    model, settings = approximation.model, approximation.settings
    effect, rng = model.random[number], np.random.default_rng(settings.seed)
    related, variances = effect.related, model.matrices[number].required().diagonal()
    strata = {"all" if isinstance(related, Additive) else "listed": np.arange(related.size)}
    if isinstance(related, SingleStep):
        strata = {"genotyped": related.genotyped, "other": np.setdiff1d(np.arange(related.size), related.genotyped)}
    cells = []
    for column in np.flatnonzero(variances > 0):
        for name, levels in strata.items():
            levels = levels[related.diagonal()[levels] > 0]
            count = min(-(-settings.sample // len(strata)), len(levels))
            ranks = ((np.arange(count) + rng.random(count)) * len(levels) / max(count, 1)).astype(int)
            cells += [(column, name, np.unique(levels[np.argsort(reliabilities[levels, column])[ranks]]))] * (count > 0)
    levels = np.concatenate([np.empty(0, int), *(own for _, _, own in cells)])
    columns = np.repeat([column for column, _, _ in cells], [len(own) for _, _, own in cells]).astype(int)
    priors = related.diagonal()[levels] * variances[columns]
    with journal.phase("exact sample"):
        exact = (
            1 - exact_errors(approximation.equations, number, levels, np.eye(effect.width)[columns], priors) / priors
        )
    parts = np.split(np.clip(exact, 0, 1), np.cumsum([len(own) for _, _, own in cells]))
    return pd.DataFrame(
        dict(zip(("group", "term", "trait"), (effect.group, *effect.components[column])), animals=name, sample=len(own))
        | agreement(part, reliabilities[own, column])
        for (column, name, own), part in zip(cells, parts)
    )
