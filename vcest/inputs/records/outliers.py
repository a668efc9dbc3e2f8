"""Numbers that are legal, but probably a code for no value or a slipped decimal point."""

import numpy as np

from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import listing

_NEGATIVE_CODES = (-9, -99, -999, -9999, -99999)
_CODES = (*_NEGATIVE_CODES, -1, -99.9, -99.99, -999.9, -999.99, 9, 99, 999, 9999, 99999, 999999, 99.9, 99.99, 999.9)
_SAMPLED_VALUES = 50_000
_FEWEST_OTHERS = 4
_WILD_SHARE = 0.05
"""Values that make up more than this share of a column are part of its distribution, unless they are codes."""
_FALSE_ALARMS = 5e-4
"""The chance that a normal or log-normal column has a value which passes for wild in one tail."""
_LEAST_DEVIATIONS = 6
_GAP = 2
"""A wild value is at least this many times as far from the median as any other."""
_GAP_IN_LONG_TAIL = 8
_LEAST_STEPS = 10
"""With fewer steps between its values, a column may be a score or a flag, in which 0 is usual."""
_LARGEST_SQUARABLE = 1e150


def warn_of_wild_values(values: Floats, where: str, lines: Indices) -> None:
    """Warn of likely codes for no value, and of values far outside all others. NaN is missing."""
    ordered = _sample_with_extremes(values)
    repeated_codes = [code for code in _NEGATIVE_CODES if _is_repeated_code(values, ordered, code)]
    if _is_zero_a_code(ordered[~np.isin(ordered, repeated_codes)]):
        repeated_codes.append(0)
    wild = wild_values(ordered[~np.isin(ordered, repeated_codes)])
    suspects = [*repeated_codes, *wild]
    if not suspects:
        return
    usual = ordered[~np.isin(ordered, suspects)]
    extent = f", while the others run from {usual[0]:g} to {usual[-1]:g}" if len(usual) else ""
    described = (_describe(values, suspect, lines) for suspect in suspects)
    journal.warn(
        f"{where}: {listing(described, len(suspects))} and is used as a value{extent}. Check it. If it means no "
        "value, write NA in its place, or list it under data.missing, which holds for all traits and covariates."
    )


def _describe(values: Floats, suspect: float, lines: Indices) -> str:
    rows = np.flatnonzero(values == suspect)
    if len(rows) == 1:
        return f"{suspect:.10g} is on line {lines[rows[0]]}"
    return f"{suspect:.10g} occurs {len(rows):,} times (first on line {lines[rows[0]]})"


def _sample_with_extremes(values: Floats) -> Floats:
    """The values in order, without NaN. Of a long column: a sample, and all the values beyond its ends."""
    if len(values) > _SAMPLED_VALUES:
        sample = values[np.random.default_rng(0).integers(len(values), size=_SAMPLED_VALUES)]
        sample = np.sort(sample[~np.isnan(sample)])
        if len(sample) > _SAMPLED_VALUES // 50:  # otherwise the column is mostly missing, and quick to sort
            values = np.concatenate([sample, values[(values < sample[0]) | (values > sample[-1])]])
    return np.sort(values[~np.isnan(values)])


def _is_repeated_code(values: Floats, ordered: Floats, code: float) -> bool:
    """A code for no value is repeated, and lies below all else or is far commoner than its neighbours."""
    if not len(ordered) or ordered[0] > code:
        return False
    count = np.count_nonzero(values == code)
    if count < 2:
        return False
    neighbours = np.count_nonzero(np.abs(values - code) <= 0.2 * abs(code)) - count
    return bool(count > 3 * neighbours)


def _is_zero_a_code(ordered: Floats) -> bool:
    """Whether a sorted column has zeros, however many, far below a measurement that varies."""
    if not len(ordered) or ordered[0] != 0 or ordered[-1] > _LARGEST_SQUARABLE:
        return False
    others = ordered[ordered > 0]
    if np.count_nonzero(np.diff(others)) < _LEAST_STEPS or others[0] < others.mean() / _GAP:
        return False
    return _is_outside_normal(0, others, 0, _LEAST_DEVIATIONS)


def wild_values(ordered: Floats) -> list[float]:
    """The distinct values that lie far outside all others in this sorted column.

    The values are ranked by their distance from the median. Wherever that distance at least halves from one to the
    next, those before the gap are tested against those after it. So several wild values cannot hide each other.
    """
    if len(ordered) <= _FEWEST_OTHERS or max(-ordered[0], ordered[-1]) > _LARGEST_SQUARABLE:
        return []
    distances = np.abs(ordered - np.median(ordered))
    ranking = np.argsort(-distances, kind="stable")
    distances = distances[ranking]
    most_outside = min(len(ordered) // 2, len(ordered) - _FEWEST_OTHERS)
    gaps = np.flatnonzero(distances[:most_outside] > _GAP * distances[1 : most_outside + 1])
    wild: set[float] = set()
    for count in gaps[:10] + 1:
        outside = ordered[ranking[:count]]
        others = np.sort(ordered[ranking[count:]])
        is_rare = np.count_nonzero(~np.isin(outside, _CODES)) <= max(2, _WILD_SHARE * len(ordered))
        if is_rare:
            wild.update(float(value) for value in np.unique(outside)[:100] if _is_wild(value, others))
    lowest, next_lowest = ordered[:2]
    if lowest in _NEGATIVE_CODES and next_lowest >= 0:
        wild.add(float(lowest))
    return sorted(wild)


def _is_wild(value: float, others: Floats) -> bool:
    """Whether a value beyond a gap is too far from the sorted ``others`` even for a skewed trait."""
    median = np.median(others)
    steps = np.diff(np.unique(others))
    if not len(steps):  # a rare class of a 0/1 trait is not wild
        return value in _CODES and bool(abs(value - median) > _LEAST_DEVIATIONS and abs(value) > 2 * abs(median))
    step = steps.min()  # scores and counts cannot vary by less
    if not _is_outside_normal(value, others, step, _LEAST_DEVIATIONS):
        return False
    if value in _CODES and (abs(value) >= 99 or len(steps) == 1 or value < 0 <= others[0]):
        return True
    if value > median and others[0] >= 0:
        # Counts, concentrations and weights have long upper tails, which the logarithm takes in.
        positive = others[others > 0]
        log_step = np.log1p(step / np.median(positive))
        return len(positive) >= _FEWEST_OTHERS and _is_outside_normal(np.log(value), np.log(positive), log_step, 0)
    tails = np.abs(others[[0, -1]] - median)  # the lower and the upper
    near_tail, far_tail = tails[::-1] if value > median else tails
    is_long_tail = near_tail > 1.5 * far_tail or near_tail > 4 * others.std()
    return not is_long_tail or abs(value - median) > _GAP_IN_LONG_TAIL * near_tail


def _is_outside_normal(value: float, others: Floats, least_spread: float, least_deviations: float) -> bool:
    """Student's test of one more value against a normal sample, with Bonferroni's bound for the most extreme."""
    from scipy.special import stdtrit  # few runs get here, and the import takes time

    count = len(others)
    spread = max(others.std(ddof=1), least_spread) * np.sqrt(1 + 1 / count)
    deviations = max(-stdtrit(count - 1, _FALSE_ALARMS / (count + 1)), least_deviations)
    return bool(abs(value - others.mean()) > deviations * spread)
