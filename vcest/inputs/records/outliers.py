"""Finding the numbers in a column that are no measurements: codes for no value, and values far outside all others."""

from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from vcest.runtime.arrays import Floats

_NEGATIVE_CODES = (-9, -99, -999, -9999, -99999)
_CODES = (*_NEGATIVE_CODES, -1, -99.9, -99.99, -999.9, -999.99, 9, 99, 999, 9999, 99999, 999999, 99.9, 99.99, 999.9)
_SAMPLED_VALUES = 50_000
_FEWEST_OTHERS = 4
_WILD_SHARE = 0.05
"""Values that make up more than this share of a column are part of its distribution, unless they are codes."""
_FALSE_ALARMS = 5e-4
"""The chance that a normal or log-normal column has a value which passes for wild in one tail."""
_LEAST_DEVIATIONS = 6
_LEAST_DEVIATIONS_OF_ZEROS = 4
"""A spike of zeros is evidence in itself, so it need not lie as far out as one value."""
_GAP = 2
"""A wild value is at least this many times as far from the median as any other."""
_GAP_IN_LONG_TAIL = 8
_LEAST_STEPS = 10
"""With fewer steps between its values, a column may be a score or a flag, in which 0 is usual."""
_LARGEST_SQUARABLE = 1e150
_OTHER_UNIT = 8
"""Two clusters whose medians differ by this factor or more may be a decimal place apart."""
_FEWEST_IN_CLUSTER = 10


@dataclass(frozen=True)
class Suspects:
    """Distinct values of a column, and the range of all others."""

    codes: list[float]
    wild: list[float]
    usual: tuple[float, float] | None

    @classmethod
    def of(cls, suspects: list[float], usual: Floats, codes: Collection[float] = ()) -> "Suspects":
        """``usual`` are the other values, in order. ``codes`` are known as such, beside the customary ones."""
        all_codes = {*codes, *_CODES}
        extent = (float(usual[0]), float(usual[-1])) if len(usual) else None
        wild = [value for value in suspects if value not in all_codes]
        return cls([value for value in suspects if value in all_codes], wild, extent)


def suspect_values(values: Floats) -> Suspects:
    """The likely codes for no value in a column, and its wild values. NaN is missing."""
    ordered = _sample_with_extremes(values)
    codes: list[float] = [code for code in _NEGATIVE_CODES if _is_repeated_code(values, ordered, code)]
    if _is_zero_a_code(ordered[~np.isin(ordered, codes)]):
        codes.append(0)
    others = ordered[~np.isin(ordered, codes)]
    outside = wild_values(others)
    if outside and len(values) > _SAMPLED_VALUES:  # the sample has missed most of those between its wild ones
        usual = others[~np.isin(others, outside)]
        centre = np.median(usual)
        beyond_gap = np.unique(values[np.abs(values - centre) > _GAP * np.abs(usual[[0, -1]] - centre).max()])
        outside = sorted({*outside, *_wild_among(beyond_gap, usual)} - set(codes))
    return Suspects.of([*codes, *outside], others[~np.isin(others, outside)], codes)


def suspect_scores(scores: Floats) -> Suspects:
    """Among the distinct numbers that name a trait's categories, the codes and slips that lie far from the others."""
    usual = np.sort(scores)
    suspects = []
    while len(usual) > 2:
        lowest_is_further = usual[1] - usual[0] > usual[-1] - usual[-2]
        value, others = (usual[0], usual[1:]) if lowest_is_further else (usual[-1], usual[:-1])
        steps = np.diff(others[~np.isin(others, _NEGATIVE_CODES)])
        gap = np.abs(others - value).min()
        is_code = value in _CODES and (value < 0 < others[0] or gap > _GAP * steps.max(initial=0))
        if not is_code and gap <= _LEAST_DEVIATIONS * np.ptp(others):
            break
        suspects.append(float(value))
        usual = others
    return Suspects.of(suspects, usual)


def border_between_units(values: Floats) -> float | None:
    """A value that parts a positive column into two clusters at least a decimal place apart, if it has such.

    On the log scale, the widest gap must be wider than either cluster's middle 90%.
    """
    ordered = _sample_with_extremes(values)
    if len(ordered) < 2 * _FEWEST_IN_CLUSTER or ordered[0] <= 0:
        return None
    logs = np.log(ordered)
    gaps = np.diff(logs)[_FEWEST_IN_CLUSTER - 1 : len(logs) - _FEWEST_IN_CLUSTER]
    split = int(gaps.argmax()) + _FEWEST_IN_CLUSTER
    clusters = logs[:split], logs[split:]
    if np.median(clusters[1]) - np.median(clusters[0]) < np.log(_OTHER_UNIT):
        return None
    for cluster in clusters:
        is_measured = np.count_nonzero(np.diff(cluster)) >= _LEAST_STEPS / 2
        if not is_measured or np.ptp(np.quantile(cluster, [0.05, 0.95])) > gaps.max():
            return None
    return float(np.exp(logs[split - 1 : split + 1].mean()))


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
    zeros = len(ordered) - len(others)
    if np.count_nonzero(np.diff(others)) < _LEAST_STEPS:
        return False
    if others[0] >= others.mean() / _GAP and _is_outside_normal(0, others, 0, _LEAST_DEVIATIONS):
        return True
    # The tail of a large population comes nearer, but holds far fewer than the spike.
    near_zero = np.count_nonzero(others < np.median(others) / 3)
    lower, median = np.quantile(others, [0.16, 0.5])
    return bool(zeros >= 3 * (near_zero + 1) and median > _LEAST_DEVIATIONS_OF_ZEROS * (median - lower))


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
            wild.update(_wild_among(np.unique(outside), others))
    lowest, next_lowest = ordered[:2]
    if lowest in _NEGATIVE_CODES and next_lowest >= 0:
        wild.add(float(lowest))
    return sorted(wild)


def _wild_among(outside: Floats, others: Floats) -> list[float]:
    """Of the sorted values beyond a gap, the codes, and on each side all from the nearest that is wild."""
    wild = [value for value in outside[np.isin(outside, _CODES)] if _is_wild(value, others)]
    for side in (outside[outside < others[0]][::-1], outside[outside > others[-1]]):
        side = side[~np.isin(side, _CODES)]
        nearest = bisect_left(side, True, key=lambda value: _is_wild(value, others))
        wild.extend(side[nearest:])
    return [float(value) for value in wild]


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
