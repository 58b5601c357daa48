"""Render the HTML templates. Jinja escapes every value that a template shows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib.resources import files
from numbers import Real
from typing import Any, NamedTuple

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from dssopf.report import wording
from dssopf.version import VERSION

Row = Mapping[str, Any]

MOST_ROWS = 200  # of a table in a report


class FirstRows(NamedTuple):
    rows: Sequence[Row]
    sides: dict[str, str]  # how each column that has a value is aligned
    total: int


def render(template: str, **values: Any) -> str:
    """A file of templates/, filled in."""
    return _environment().get_template(template).render(values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dssopf.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        extensions=["jinja2.ext.do"],
    )
    environment.filters.update(cell=cell_text, figure_json=_figure_json, thousands="{:,}".format)
    environment.globals.update(
        asset=_asset,
        first_rows=first_rows,
        most_rows=MOST_ROWS,
        plotly_js=_plotly_js,
        version=VERSION,
        wording=wording,
    )
    return environment


def _asset(name: str) -> Markup:
    return Markup(files("dssopf.report").joinpath("templates", name).read_text("utf-8"))


def _plotly_js() -> Markup:
    from plotly.offline import get_plotlyjs

    return Markup(get_plotlyjs())


def _figure_json(figure: Any) -> Markup:
    return Markup(figure.to_json().replace("<", "\\u003c"))  # no name can then end the script


def cell_text(value: Any) -> str:
    """A value as plain text; nothing for a blank."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        return f"{value:.3g}" if 0 < abs(float(value)) < 1e-4 else f"{value + 0.0:.7g}"
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(cell_text, value))
    return "" if value is None or value is pd.NA else str(value)


def first_rows(table: Sequence[Row] | pd.DataFrame, most: int) -> FirstRows:
    """The first rows, without the columns that they all leave empty."""
    rows = table.head(most).to_dict("records") if isinstance(table, pd.DataFrame) else table[:most]
    sides = {
        key: "right" if any(_is_number(row.get(key)) for row in rows) else "left"
        for key in dict.fromkeys(key for row in rows for key in row)
        if any(cell_text(row.get(key)) for row in rows)
    }
    return FirstRows(rows, sides, len(table))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(cell_text(value))


def flattened(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """Nested details as labels and texts."""
    if isinstance(value, list | tuple) and any(isinstance(x, Mapping | list) for x in value):
        value = dict(enumerate(value, 1))
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from flattened(item, f"{path} / {key}" if path else str(key))
    elif cell_text(value):
        yield path, cell_text(value)
