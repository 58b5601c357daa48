"""The frame of a report: one HTML file with its style, scripts and figures inside."""

from collections.abc import Mapping
from html import escape
from importlib.resources import files
from typing import Any

from dssopf.version import VERSION

# The browser itself then refuses any request, whatever a name or a later Plotly may hold.
POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; "
    "img-src data: blob:; base-uri 'none'; form-action 'none'"
)


def document(title: str, body: str) -> str:
    """Plotly's 5 MB come last, so that the verdict shows at once."""
    from plotly.offline import get_plotlyjs

    style, script = (
        files("dssopf.report").joinpath(name).read_text("utf-8") for name in ("page.css", "page.js")
    )
    plotting = f"<script>{get_plotlyjs()}</script>\n" if 'class="plot"' in body else ""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="dssopf {VERSION}">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>
{style}</style>
</head>
<body>
<main>
{body}
</main>
{plotting}<script>
{script}</script>
</body>
</html>
"""


def section(title: str, *parts: str) -> str:
    """Nothing, if there is nothing to put in it."""
    body = "\n".join(filter(None, parts))
    return f"<section>\n<h2>{escape(title)}</h2>\n{body}\n</section>" if body else ""


def card(title: str, body: str, caption: str = "") -> str:
    return f'<div class="card"><h3>{escape(title)}</h3>{_caption(caption)}{body}</div>'


def scrolling(table: str) -> str:
    """The line that counts the rows stays outside the part that scrolls."""
    rows, end, count = table.partition("</table>")
    return f'<div class="rows" tabindex="0">{rows}{end}</div>{count}'


def figure_card(figure: Any, caption: str = "") -> str:
    data = figure.to_json().replace("<", "\\u003c")  # so that no name can end the script element
    return (
        f'<figure class="card"><div class="plot" style="height:{figure.layout.height}px">'
        "<noscript>The plots need JavaScript.</noscript></div>"
        f'<script type="application/json">{data}</script>{_caption(caption)}</figure>'
    )


def _caption(text: str) -> str:
    return f'<p class="caption">{escape(text)}</p>' if text else ""


def tabs(panels: Mapping[str, str]) -> str:
    """One panel at a time, with a button for each that has something in it."""
    panels = {name: body for name, body in panels.items() if body}
    if len(panels) < 2:
        return "".join(panels.values())
    buttons = "".join(
        f'<button type="button" aria-pressed="{"false" if n else "true"}">{escape(name)}</button>'
        for n, name in enumerate(panels)
    )
    bodies = "".join(
        f'<div class="panel"{" hidden" * bool(n)}>{body}</div>'
        for n, body in enumerate(panels.values())
    )
    return f'<div class="tabs"><nav>{buttons}</nav>{bodies}</div>'
