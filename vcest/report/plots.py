"""Figures, drawn with matplotlib if the 'report' extra is installed. Users' text is never read as mathematics."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

_COLOURS = ["#1f6f9f", "#d9782d", "#3f9457", "#b8404b", "#7d5ba6", "#7a7a7a"]
_STYLE = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
}


def available() -> bool:
    return find_spec("matplotlib") is not None


@contextmanager
def panels(rows: int, columns: int, size: tuple[float, float], form: str, into: io.BytesIO) -> Iterator[list[Any]]:
    """Axes to draw on, which are then saved ``into`` the buffer."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it grumbles where there is no home folder
    import matplotlib
    from matplotlib.figure import Figure

    style: Any = _STYLE | {"axes.prop_cycle": matplotlib.rcsetup.cycler(color=_COLOURS), "svg.fonttype": "none"}
    with matplotlib.rc_context(style):
        figure = Figure(figsize=size, layout="constrained")
        yield list(figure.subplots(rows, columns, squeeze=False).ravel())
        figure.savefig(into, format=form, dpi=130)


def scan(table: pd.DataFrame, thresholds: pd.DataFrame | None, form: str) -> bytes:
    """A panel for each trait, with the chromosomes side by side and the 5% threshold."""
    traits, image = list(table.groupby("trait", sort=False)), io.BytesIO()
    with panels(len(traits), 1, (9, 2.6 * len(traits)), form, image) as axes:
        for panel, (trait, rows) in zip(axes, traits):
            start, ticks = 0.0, {}
            place = pd.to_numeric(rows["position"], errors="coerce")
            place = place if place.notna().all() else pd.Series(np.arange(len(rows)), rows.index)
            for number, (name, own) in enumerate(rows.groupby(rows["chromosome"].fillna(""), sort=False)):
                x = (place[own.index] - place[own.index].min() + start).sort_values()
                panel.plot(x, own["lrt"][x.index], marker=".", color=_COLOURS[number % 2])
                ticks[name], start = (x.min() + x.max()) / 2, x.max() + 0.08 * (np.ptp(place) or 1)
            limit = (
                None
                if thresholds is None
                else thresholds[(thresholds.trait == trait) & (thresholds.level == 0.05)].lrt.max()
            )
            if limit is not None and not np.isnan(limit):
                panel.axhline(limit, color=_COLOURS[3], linestyle="--", label="5% genome-wide")
                panel.legend()
            panel.set(
                xticks=list(ticks.values()),
                xticklabels=list(ticks),
                xlabel="chromosome",
                ylabel="likelihood ratio",
                title=trait,
            )
    return image.getvalue()
