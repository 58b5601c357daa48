"""Values and tables as HTML, for the page and for notebooks. Every text is escaped here."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

Row = Mapping[str, Any]

# What OpenDSS delivers differs from a round number by this much noise.
POWER_DECIMALS = 5


def shown(value: Any) -> str:
    """A value as plain text; nothing for a blank."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        return f"{value:.3g}" if 0 < abs(float(value)) < 1e-4 else f"{value + 0.0:.7g}"
    if isinstance(value, list | tuple | np.ndarray):
        return ", ".join(map(shown, value))
    return "" if value is None or value is pd.NA else str(value)


def table(rows: Sequence[Row], most: int, total: int | None = None, rest: str = "") -> str:
    """The first rows, without the columns that they all leave empty. `rest` says where all are."""
    kept, total = rows[:most], len(rows) if total is None else total
    keys = dict.fromkeys(key for row in kept for key in row)
    sides = {
        key: "right" if any(_is_number(row.get(key)) for row in kept) else "left"
        for key in keys
        if any(shown(row.get(key)) for row in kept)
    }

    def line(tag: str, row: Row) -> str:
        cells = (
            f'<{tag} style="text-align:{side}">{escape(shown(row.get(key)))}</{tag}>'
            for key, side in sides.items()
        )
        return f"<tr>{''.join(cells)}</tr>"

    head, body = line("th", {key: key for key in sides}), "".join(line("td", row) for row in kept)
    count = f"{len(kept):,} of {total:,} rows{'; ' * bool(rest)}{rest}"
    more = f'<p class="more"><small>{escape(count)}</small></p>' * (total > len(kept))
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{more}"


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(shown(value))


def frame_table(frame: pd.DataFrame, most: int, rest: str = "") -> str:
    return table(frame.head(most).to_dict("records"), most, len(frame), rest)


def pairs(rows: Iterable[tuple[str, str]]) -> str:
    """Labels and their texts."""
    left = 'style="text-align:left"'
    body = "".join(
        f'<tr><th scope="row" {left}>{escape(label)}</th><td {left}>{escape(text)}</td></tr>'
        for label, text in rows
    )
    return f'<table class="pairs"><tbody>{body}</tbody></table>'


def flattened(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """Nested details as labels and texts."""
    if isinstance(value, list | tuple) and any(isinstance(x, Mapping | list) for x in value):
        value = dict(enumerate(value, 1))
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from flattened(item, f"{path} / {key}" if path else str(key))
    elif shown(value):
        yield path, shown(value)


def without_noise(dispatch: pd.DataFrame) -> pd.DataFrame:
    powers = [key for key in dispatch if key.endswith(("kw", "kvar"))]
    return dispatch.astype(dict.fromkeys(powers, float)).round(
        dict.fromkeys(powers, POWER_DECIMALS)
    )
