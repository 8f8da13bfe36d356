"""The colours, line styles and axes that all charts share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import tzinfo
from typing import Any

import matplotlib
from matplotlib import dates
from matplotlib.figure import Figure

# The first three are Okabe and Ito's, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY, BLACK = "#0072b2", "#d55e00", "#009e73", "#c00000", "#8a8f96", "#222222"

# The lines of a comparison.
OURS = {"color": BLUE, "linewidth": 2.2}
SIMPLER = {"color": ORANGE, "linewidth": 1.2}
PLAINEST = {"color": GREY, "linestyle": ":"}
BEST_POSSIBLE = {"color": GREEN, "linestyle": "--", "linewidth": 1.2}

_SETTINGS: Any = {"text.parse_math": False, "font.size": 10, "svg.fonttype": "none", "svg.hashsalt": "report"}
_DATES = ["%Y", "%b", "%b %d", "%H:%M", "%H:%M", "%S"]


@contextmanager
def stacked(width: float, heights: Sequence[float]) -> Iterator[tuple[Figure, Any]]:
    """Create a figure of panels above one another, with sizes in inches.

    Draw and save within the block, because its settings stop matplotlib from reading names as formulas.
    """
    with matplotlib.rc_context(_SETTINGS):
        figure = Figure(figsize=(width, sum(heights)), layout="constrained")
        panels = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        for panel in panels:
            panel.grid(alpha=0.25)
            panel.spines[["top", "right"]].set_visible(False)
        yield figure, panels


def date_axis(panel: Any, zone: tzinfo | None = None) -> None:
    """Label the x axis with concise dates and times."""
    untyped: Any = dates
    panel.xaxis.set_major_locator(locator := untyped.AutoDateLocator(tz=zone))
    panel.xaxis.set_major_formatter(untyped.ConciseDateFormatter(locator, tz=zone, formats=_DATES, show_offset=False))
    panel.margins(x=0)
