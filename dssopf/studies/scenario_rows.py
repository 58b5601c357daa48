"""Tells the scenarios of a table from its totals and comments. Any text could be a name."""

import math
import os
import re
import warnings

from dssopf.errors import DssopfWarning, InputError
from dssopf.files.tables import TOTAL, Table, TableSource, is_total, read_table

_NUMBERED = re.compile(r"# \d")  # the sign stands for "number", as in `# 1 peak`


def read_scenario_rows(source: TableSource) -> Table:
    """Warns of each row that is left out and might have been meant as a scenario."""
    has_comments = isinstance(source, str | os.PathLike)

    def is_name(text: str) -> bool:
        return not (has_comments and text.startswith("# ")) or bool(_NUMBERED.match(text))

    table = read_table(source, required=("name",), what="scenarios", is_name=is_name)
    advice = "if it is a scenario, give it another name"
    for where, text in table.commented_out:
        _warn(f"{where}: '{text}' is skipped as a comment; {advice}")
    names = table.texts("name")
    skipped = dict.fromkeys(_totals(table, names), "the total of the rows above")
    if has_comments:
        skipped |= dict.fromkeys(_headings(table, names), "a comment")
    for row, reason in skipped.items():
        _warn(f"{table.where(row)}: '{names[row]}' is skipped as {reason}; {advice}")
    if not skipped:
        return table
    return table.parts([[row for row in range(len(table)) if row not in skipped]])[0]


def _warn(message: str) -> None:
    warnings.warn(message, DssopfWarning, stacklevel=5)


def _headings(table: Table, names: list[str]) -> list[int]:
    """Rows such as `# 2026 cases`, unless values beside such a name show that they are names."""
    rows = [row for row, name in enumerate(names) if _NUMBERED.match(name)]
    others = (table.texts(column) for column in table.columns if rows and column != "name")
    if len(table.columns) == 1 or any(texts[row] for texts in others for row in rows):
        return []
    return rows


def _totals(table: Table, names: list[str]) -> list[int]:
    """The rows that are named as totals, and hold sums or means of the rows above."""
    labelled = [row for row, name in enumerate(names) if row and is_total(name)]
    if not labelled:
        return []
    others = [column for column in table.columns if column != "name"]
    columns = [(table.texts(column), table.numbers(column, [])) for column in others]
    totals: list[int] = []
    for row in labelled:
        since_last = range(totals[-1] + 1 if totals else 0, row)
        groups = since_last, [above for above in range(row) if above not in totals]
        agree = [
            any(_sums_up(texts[row], values[row], [values[i] for i in rows]) for rows in groups)
            for texts, values in columns
            if texts[row]
        ]
        # `Total outage` is a likely name, so it takes more than a chance match to drop it.
        plain = TOTAL.fullmatch(names[row])
        if agree and all(agree) and (plain or row > 1):
            totals.append(row)
        elif plain and row == len(names) - 1:
            raise InputError(
                "bad_scenarios",
                f"{table.where(row)}: '{names[row]}' looks like a row of totals; "
                "delete it or, if it is a scenario, give it another name",
            )
    return totals


def _sums_up(text: str, total: float, values: list[float]) -> bool:
    """To the digits that the total shows."""
    values = [value for value in values if not math.isnan(value)]
    decimals = re.search(r"[.,](\d+)$", text)
    rounding = 0.5 * 10.0 ** -len(decimals[1]) if decimals else 0.0
    exact = (sum(values), sum(values) / len(values)) if values else (0.0,)
    return any(math.isclose(total, value, abs_tol=rounding) for value in exact)
