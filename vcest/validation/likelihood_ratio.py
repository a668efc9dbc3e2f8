"""The likelihood ratio test between two REML fits, from their summaries.

Under the smaller model a variance that it lacks lies on the boundary of the larger one. Twice the gain in
log-likelihood then follows a mixture of chi-squared distributions (Self and Liang 1987; Stram and Lee 1994).
"""

import math
from typing import Any

import numpy as np
import pandas as pd
import scipy  # scipy.special loads when it is first used

from vcest.io.tables.writing import aligned
from vcest.params.schema.roles import Role
from vcest.runtime import journal
from vcest.runtime.errors import InputError, listing
from vcest.store.identity import Identity, Summary
from vcest.store.results import Result

Matrices = dict[str, dict[str, Any]]  # as ``results.fit_description`` gives them

_WITH_ONE_VARIANCE = ("compound", "ar1")
_NEGLIGIBLE = 1e-3  # of twice the gain: what the optimiser and its floors leave


def likelihood_ratio(summaries: dict[str, Summary]) -> Result:
    """Of the two fits in these folders. Refuses those whose likelihoods cannot be compared."""
    _require_comparable(summaries)
    (small_name, small), (large_name, large) = sorted(summaries.items(), key=lambda fit: fit[1]["estimated_parameters"])
    df = large["estimated_parameters"] - small["estimated_parameters"]
    lrt = 2 * (large["log_likelihood"] - small["log_likelihood"])
    p_value = np.nan
    distribution = "-"
    status = "ok"
    other_source = _other_source(small, large)
    if other_source or not df or not _is_nested(small["fit"]["matrices"], large["fit"]["matrices"]):
        cause = f"The fits differ in {other_source}. " if other_source else ""
        journal.warn(
            f"{cause}Neither model is a special case of the other, so there is no p-value. Compare them by AIC."
        )
    elif lrt < -_NEGLIGIBLE:
        status = "not_converged"
        journal.warn(
            f"The larger model in {large_name} fits worse, so it missed its maximum, and there is no p-value. "
            "Fit it again with more reml.restarts."
        )
    else:
        weights, is_bound = _mixture(small["fit"]["matrices"], large["fit"]["matrices"], df)
        tails = (weight * scipy.special.chdtrc(k, lrt) for k, weight in weights.items() if k)
        p_value = float(sum(tails)) if lrt > _NEGLIGIBLE else 1.0
        distribution = " + ".join(f"{weight:g} chi2({k})" for k, weight in weights.items()).removeprefix("1 ")
        if is_bound:
            distribution += ", conservative"
    row = {"smaller": small_name, "larger": large_name, "lrt": lrt, "df": df, "p_value": p_value}
    row |= {"distribution": distribution, "aic_change": large["aic"] - small["aic"]}
    table = pd.DataFrame([row | {"bic_change": large["bic"] - small["bic"]}])
    return Result(
        "compare", {"likelihood_ratio": table}, {"status": status}, ["Likelihood ratio test", *aligned(table)]
    )


def _require_comparable(summaries: dict[str, Summary]) -> None:
    if len(summaries) < 2:
        raise InputError("both fits are the same folder. Give the results of two reml runs.")
    for name, summary in summaries.items():
        if "fit" not in summary:
            raise InputError(f"{name} holds no likelihood that can be compared. Run reml there, with an exact engine.")
        if summary["status"] != "ok":
            raise InputError(f"the fit in {name} has not converged. Finish it first.")
    both = " and ".join(summaries)
    first, second = (summary["fit"] for summary in summaries.values())
    for key, noun, remedy in (
        ("records", "records", "Fit both models to the same observations."),
        ("fixed", "fixed effects", "REML cannot compare those: read fixed_tests.txt of the larger model."),
    ):
        one = first[key]
        other = second[key]
        differing = [
            name for name in one | other if name not in one or name not in other or not _agree(one[name], other[name])
        ]
        if differing:
            raise InputError(f"{both} have different {noun} ({listing(differing, len(differing))}). {remedy}")


def _other_source(small: Summary, large: Summary) -> str | None:
    """A key, file or term by which the weights, or a relationship or design that both fits have, are not the same."""
    sources = ["data.weight"]
    for name, group in small["parameters"]["random"].items():
        kind = group["relationship"]["kind"]
        if name in large["parameters"]["random"] and kind != "identity":  # the identity is ar1 at a rho of 0
            sources.append(f"random.{name}.relationship")
        sources += ["pedigree", "allow"] if kind in ("pedigree", "single_step") else []
        sources += ["genotypes", "allow"] if kind in ("genomic", "single_step", "dominance") else []
        other = large["parameters"]["random"].get(name, group)["relationship"]
        if kind == "identity" and other["kind"] != kind and not other.get("ar1"):
            return f"random.{name}.relationship"
    first, second = Identity(small), Identity(large)
    differing = first.differences(second, {Role.MODEL, Role.VARIANT_OF_G}, sources) + first.changed_companions(second)
    designs = [fit["fit"].get("random", {}) for fit in (small, large)]
    differing += [name for name in designs[0] if name in designs[1] and not _agree(designs[0][name], designs[1][name])]
    return differing[0] if differing else None


def _agree(one: list[float], other: list[float]) -> bool:
    return np.allclose(one, other, 1e-9, 1e-9)


def _with_residuals_paired(small: Matrices, large: Matrices) -> Matrices:
    """One residual matrix is the special case of several in which they are equal."""
    if "residual" not in small:
        return small
    classes = {name: small["residual"] for name in large if name.split()[0] == "residual"}
    return {name: matrix for name, matrix in small.items() if name != "residual"} | classes


def _is_nested(small: Matrices, large: Matrices) -> bool:
    small = _with_residuals_paired(small, large)
    if any(matrix["held"] is not None for name, matrix in large.items() if name not in small):
        return False
    for name, matrix in small.items():
        other = large.get(name)
        if other is None or not set(matrix["shapes"]) <= set(other["shapes"]):
            return False
        if matrix["by"] not in (None, other["by"]):
            return False
        if other["held"] is not None and other["held"] != matrix["held"]:
            return False
        if name.split()[0] != "residual" and any(entry not in other["entries"] for entry in matrix["entries"]):
            return False
        if other["structure"]["form"] in _WITH_ONE_VARIANCE and _variances(other) != _variances(matrix):
            return False
        if not _is_special_case(matrix["structure"], other["structure"]):
            return False
    return True


def _is_special_case(one: dict[str, Any], other: dict[str, Any]) -> bool:
    """Of the key ``structure``."""
    if other["factor_analytic"]:
        return one["form"] == "diagonal" or 0 < _columns(one) <= other["factor_analytic"]
    if other["rank"]:
        return 0 < (one["rank"] or 0) <= other["rank"]
    return bool(other["form"] in ("full", one["form"]))


def _columns(structure: dict[str, Any]) -> int:
    return structure["factor_analytic"] or structure["rank"] or 0


def _variances(matrix: dict[str, Any] | None) -> int:
    return sum(first == second for first, second in matrix["entries"]) if matrix else 0


def _mixture(small: Matrices, large: Matrices, df: int) -> tuple[dict[int, float], bool]:
    """The weight of each df, and whether that only bounds the true distribution.

    One added variance gives an equal mixture. Several without covariances give a binomial one, if their estimates are
    independent. Where parameters vanish from the likelihood, as a new group's correlation does, no mixture is known.
    """
    small = _with_residuals_paired(small, large)
    added = 0
    is_irregular = False
    for name, matrix in large.items():
        before = small.get(name)
        if name.split()[0] != "residual":
            added += _variances(matrix) - _variances(before)
        has_correlation = bool(matrix["shapes"]) or matrix["structure"]["form"] in _WITH_ONE_VARIANCE
        is_irregular |= before is None and has_correlation
        if before is None or before["structure"] != matrix["structure"]:
            is_irregular |= bool(_columns(matrix["structure"]) or (before and before["structure"]["rank"]))
    if is_irregular or 1 < added < df:
        return {df: 1.0}, True
    return {df - added + k: math.comb(added, k) / 2**added for k in range(added + 1)}, False
