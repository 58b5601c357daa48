"""Short tables for Jupyter. They take the notebook's own style, and need no Plotly."""

from html import escape

import pandas as pd

from dssopf.report import markup, wording
from dssopf.report.results import Result

MOST_ROWS, MOST_VIOLATIONS = 12, 5


def _block(body: str) -> str:
    """The classes stop MathJax from reading a name between dollars as TeX."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _title(text: str) -> str:
    return f"<p><strong>{escape(text)}</strong></p>"


def titled_table(title: str, frame: pd.DataFrame) -> str:
    """The first rows of a table, with its index if that has a name."""
    rows = frame.reset_index(drop=not any(frame.index.names))
    return _block(_title(title) + (markup.frame_table(rows, MOST_ROWS) if len(rows) else ""))


def validation_html(validation: Result) -> str:
    """The verdict, the main figures, the worst violations and any warnings."""
    summary = validation.summary
    colour = "#2e8b57" if summary["validated"] else "#d9453d"  # legible on light and dark themes
    parts = [
        f'<p style="border-left:4px solid {colour};padding-left:8px">'
        f"<strong>{escape(summary['feeder'])}</strong><br>{escape(wording.verdict(summary))}</p>",
        *(f"<p>{escape(text)}.</p>" for text in wording.advice(summary, in_python=True)),
        markup.pairs(wording.headline(summary)),
    ]
    if summary["violations"]:
        rows = wording.worst_first(summary["violations"])
        parts += [_title("Violations"), markup.table(rows, MOST_VIOLATIONS, rest="see .violations")]
    parts += [f"<p>Warning: {escape(warning)}</p>" for warning in summary["warnings"]]
    return _block("".join(parts))
