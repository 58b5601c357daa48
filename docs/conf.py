"""The documentation site: `sphinx-build -W docs OUT`.

The notebooks are run as it builds. Add `-D nb_execution_mode=off` to leave them without outputs.
"""

import re
import shutil
from pathlib import Path

import nbformat
import plotly.offline
from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging

from dssopf.version import VERSION

DOCS = Path(__file__).resolve().parent
COPIES = DOCS / "project"  # Sphinx reads nothing outside its own folder

project = "dssopf"
author = "The dssopf developers"
project_copyright = author
release = VERSION

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

autodoc_default_options = {"members": True, "inherited-members": "BaseException, tuple, object"}
autodoc_class_signature = "separated"
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 900
nb_output_stderr = "remove"

html_theme = "furo"
html_title = f"dssopf {VERSION}"
html_math_renderer = "mathml"
html_show_sourcelink = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

# A hidden first cell: a figure becomes HTML that uses the site's own copy of Plotly.
FIGURES_AS_HTML = """\
from IPython.display import HTML, display
from plotly.graph_objects import Figure

get_ipython().display_formatter.ipython_display_formatter.for_type(
    Figure, lambda figure: display(HTML(figure.to_html(include_plotlyjs=False, full_html=False)))
)
"""


def copy_project_pages(app, config):
    shutil.rmtree(COPIES, ignore_errors=True)
    (COPIES / "notebooks").mkdir(parents=True)
    for name in ("CHANGELOG.md", "CONTRIBUTING.md"):
        text = (DOCS.parent / name).read_text("utf-8")
        (COPIES / name).write_text(text.replace("](docs/", "](../"), "utf-8")
    for path in (DOCS.parent / "notebooks").glob("*.ipynb"):
        text = path.read_text("utf-8").replace("](../docs/", "](../../")
        notebook = nbformat.reads(text, as_version=4)
        hidden = nbformat.v4.new_code_cell(FIGURES_AS_HTML, metadata={"tags": ["remove-cell"]})
        notebook.cells.insert(0, hidden)
        nbformat.write(notebook, COPIES / "notebooks" / path.name)


def link_to_copies(app, docname, source):
    if not docname.startswith("project/"):
        source[0] = re.sub(r"\]\(\.\./", "](project/", source[0])


def add_plotly(app, pagename, template, context, doctree):
    if not pagename.startswith("project/notebooks/") or app.config.nb_execution_mode == "off":
        return
    if "plotly-graph-div" not in context["body"]:
        logging.getLogger(__name__).warning("the notebook draws no figure", location=pagename)
    script = Path(app.outdir) / "_static/plotly.min.js"
    script.parent.mkdir(exist_ok=True)
    script.write_text(plotly.offline.get_plotlyjs(), "utf-8")
    source = context["pathto"]("_static/plotly.min.js", 1)
    context["body"] = f'<script src="{source}"></script>{context["body"]}'


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so equations need neither a script nor the internet."""
    if isinstance(node, nodes.math_block):
        mathml = tex2mathml(node.astext().strip(), as_block=True)
        translator.body.append(f'<div class="equation">{mathml}</div>')
    else:
        translator.body.append(tex2mathml(node.astext()))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("config-inited", copy_project_pages)
    app.connect("source-read", link_to_copies)
    app.connect("html-page-context", add_plotly)
