"""Results in words and pictures. Matplotlib and Jinja2 load only when something is drawn."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING, Any

from droopcert.core.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from droopcert.core.view import Viewable


def plot(result: Viewable, /, ax: Axes | None = None, **options: Any) -> Axes:
    from droopcert.report import figures

    return figures.plot(result, ax, **options)


def notebook_view(result: Viewable) -> str:
    from droopcert.assessment.result import Assessment

    if isinstance(result, Assessment):
        from droopcert.report.client import notebook_view as view

        return view(result)
    # Pandas would round to the nearest, and so undo the table's rounding to the safe side.
    table = result.to_frame().to_html(max_rows=20, max_cols=12, index=False, float_format=str)
    text, checks = _checked(result) if isinstance(result, Result) else (repr(result), "")
    return f'<p style="white-space: pre-line">{escape(text)}</p>{checks}{table}'


def _checked(result: Result) -> tuple[str, str]:
    """A result's headline, after what holds within the ratings; and its checks as a table."""
    from pandas import option_context

    from droopcert.api.angle import validity
    from droopcert.report.certificate import binds, rated_summary
    from droopcert.report.validity import caution

    found = validity(result)
    lines = [rated_summary(result, found) if binds(result, found) else "", repr(result)]
    with option_context("display.max_colwidth", None):
        table = found.to_frame().to_html(index=False)
    return "\n".join(filter(None, [*lines, caution(found)])), table
