"""Figures, drawn with matplotlib if the 'report' extra is installed. Users' text is never read as mathematics."""

import io
import logging
from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from typing import Any

RED = "#b8404b"
GREY = "#7a7a7a"
COLOURS = ["#1f6f9f", "#d9782d", "#3f9457", RED, "#7d5ba6", GREY]
_STYLE = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "legend.frameon": False,
}


def available() -> bool:
    return find_spec("matplotlib") is not None


def drawing(draw: Callable[..., Any]) -> Callable[..., bytes]:
    """Turn a function that returns its figure into one that returns an image: SVG, unless it is given a ``form``."""

    @wraps(draw)
    def image(*arguments: Any, form: str = "svg") -> bytes:
        logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it grumbles where there is no home folder
        import matplotlib

        content = io.BytesIO()
        style: Any = _STYLE | {"axes.prop_cycle": matplotlib.rcsetup.cycler(color=COLOURS), "svg.fonttype": "none"}
        with matplotlib.rc_context(style):
            draw(*arguments).savefig(content, format=form, dpi=130)
        return content.getvalue()

    return image


def panels(rows: int, columns: int, size: tuple[float, float], widths: list[float] | None = None) -> tuple[Any, Any]:
    """A figure of this size in inches, and its axes row by row."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, width_ratios=widths).ravel()
