"""Builds a report as one HTML file with its charts inside, which needs no script and no network."""

import io
from collections.abc import Callable, Iterable, Sequence
from html import escape

from gateway.studies.reports.style import stacked

_STYLE = """
body {font: 16px/1.5 system-ui, sans-serif; color: #1c2126; max-width: 60rem; margin: 2rem auto; padding: 0 1rem}
h1 {font-size: 1.7rem; margin-bottom: 0} h2 {font-size: 1.15rem; margin: 2.2rem 0 .3rem; break-after: avoid}
p {margin: .3rem 0} .quiet {color: #59636d} svg {width: 100%; height: auto; break-inside: avoid}
.figures {display: flex; flex-wrap: wrap; gap: 1rem; margin: 1.5rem 0}
.figures div {flex: 1 1 11rem; background: #eef4f9; border-radius: .5rem; padding: .8rem 1rem}
.figures b {display: block; font-size: 1.7rem; color: #0072b2}
.wide {overflow-x: auto} table {border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums}
th, td {text-align: right; padding: .35rem .6rem; border-bottom: 1px solid #d8dde2}
th:first-child {text-align: left} tbody th {font-weight: normal}
"""


class Report:
    """An HTML report, built from top to bottom. Everything passed in is plain text, and is escaped here."""

    def __init__(self, title: str, subtitle: str) -> None:
        self._title = title
        self._parts = [f"<h1>{escape(title)}</h1>", f'<p class="quiet">{escape(subtitle)}</p>']

    def figures(self, figures: Iterable[tuple[str, str]]) -> None:
        """Add a row of headline figures, each a value and its label."""
        boxes = "".join(f"<div><b>{escape(value)}</b>{escape(label)}</div>" for value, label in figures)
        self._parts.append(f'<div class="figures">{boxes}</div>')

    def section(self, heading: str, *paragraphs: str) -> None:
        self._parts += [f"<h2>{escape(heading)}</h2>", *(f"<p>{escape(text)}</p>" for text in paragraphs)]

    def table(self, rows: Sequence[Sequence[str]]) -> None:
        """Add a table whose first row and first column are headings."""
        head = "".join(f"<th>{escape(cell)}</th>" for cell in rows[0])
        body = "".join(
            f"<tr><th>{escape(first)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in rest)}</tr>"
            for first, *rest in rows[1:]
        )
        self._parts.append(
            f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
        )

    def chart(self, draw: Callable[..., None], heights: Sequence[float] = (3,)) -> None:
        """Add a chart as SVG. `draw` is called with one panel for each of the `heights`, which are in inches."""
        with stacked(10, heights) as (figure, panels):
            draw(*panels)
            for panel in panels:
                if panel.get_legend_handles_labels()[0]:
                    panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)
            drawing = io.StringIO()
            figure.savefig(drawing, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        self._parts.append("<svg" + drawing.getvalue().partition("<svg")[2])

    def html(self) -> str:
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        head += f"<title>{escape(self._title)}</title><style>{_STYLE}</style>"
        return "\n".join(
            [f'<!doctype html><html lang="en"><head>{head}</head><body>', *self._parts, "</body></html>\n"]
        )
