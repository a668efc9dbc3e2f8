"""The report's figures, as SVG."""

import io
from typing import Any

import numpy as np
import pandas as pd

from vcest.report.plots import panels

_WIDE, _HALF = (9.0, 2.8), (4.5, 2.8)
_MOST_LINES = 8


def convergence(iterations: pd.DataFrame) -> bytes:
    with panels(1, 2, _WIDE, "svg", image := io.BytesIO()) as (left, right):
        left.semilogy(iterations["iteration"], np.maximum(iterations["distance"], 1e-12), marker="o")
        left.set(xlabel="iterate", ylabel="standard errors to go")
        left.yaxis.set_major_formatter("{x:g}")  # the default writes mathematics, which is switched off
        left.minorticks_off()
        values = iterations.iloc[:, 5:]
        variances = [name for name in values if name.split("|")[1:3] == name.split("|")[3:5] and values[name].max() > 0]
        for name in variances[:_MOST_LINES]:
            right.plot(
                iterations["iteration"],
                values[name] / values[name].max(),
                label=" ".join(name.split("|")[:3]).replace(" - ", " "),
            )
        right.set(xlabel="iterate", ylabel="variance, relative to its highest")
        _legend(right)
        for panel in (left, right):
            panel.locator_params(axis="x", integer=True)
    return image.getvalue()


def _legend(panel: Any) -> None:
    if panel.lines:
        panel.legend(panel.lines, [line.get_label() for line in panel.lines], fontsize=8)


def by_cohort(trend: dict[str, Any], series: dict[str, list[float]], label: str) -> bytes:
    with panels(1, 1, _HALF, "svg", image := io.BytesIO()) as (panel,):
        for name, values in list(series.items())[:_MOST_LINES]:
            panel.plot(trend["cohort"], values, marker="o", label=name)
        panel.set(xlabel=trend["by"], ylabel=label)
        panel.locator_params(axis="x", integer=True)
        if len(series) > 1:
            _legend(panel)
    return image.getvalue()


def reliabilities(table: pd.DataFrame) -> bytes:
    with panels(1, 1, _HALF, "svg", image := io.BytesIO()) as (panel,):
        for (term, trait), rows in list(table.groupby(["term", "trait"], sort=False))[:_MOST_LINES]:
            counts, edges = np.histogram(rows["reliability"], 25, (0, 1))
            panel.plot((edges[1:] + edges[:-1]) / 2, counts, drawstyle="steps-mid", label=f"{term} {trait}")
        panel.set(xlabel="reliability", ylabel="animals")
        _legend(panel)
    return image.getvalue()


def scatter(x: Any, y: Any, labels: tuple[str, str]) -> bytes:
    """With the line on which the two are equal."""
    with panels(1, 1, _HALF, "svg", image := io.BytesIO()) as (panel,):
        step = 1 + len(x) // 2000
        panel.scatter(x[::step], y[::step], s=6, alpha=0.45, linewidths=0)
        panel.axline((np.mean(x),) * 2, slope=1, color="#7a7a7a", linewidth=0.8)
        panel.set(xlabel=labels[0], ylabel=labels[1])
    return image.getvalue()
