"""Short tables for Jupyter. They take the notebook's own style, and need no Plotly."""

import pandas as pd

from dssopf.report import controllers, wording
from dssopf.report.markup import first_rows, render
from dssopf.report.results import Result

MOST_ROWS, MOST_VIOLATIONS = 12, 5


def titled_table(title: str, frame: pd.DataFrame) -> str:
    """The first rows of a table, with its index if that has a name."""
    rows = frame.reset_index(drop=not any(frame.index.names))
    return render("notebook.html", summary=None, title=title, shown=first_rows(rows, MOST_ROWS))


def validation_html(validation: Result) -> str:
    """The verdict, the main figures, the worst violations and any warnings."""
    rows = wording.worst_first(validation.summary["violations"])
    return render(
        "notebook.html",
        summary=validation.summary,
        caution=controllers.caution(validation.summary, in_python=True),
        headline=[*wording.headline(validation.summary), *controllers.headline(validation.summary)],
        title="Violations" if rows else "",
        shown=first_rows(rows, MOST_VIOLATIONS),
    )
