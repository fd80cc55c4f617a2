import os

from docutils import nodes
from latex2mathml.converter import convert

os.environ.pop("MPLBACKEND", None)  # with another backend, the examples would show no figures

project = "xvario"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_execution_in_temp = True
nb_execution_excludepatterns = ["*.ipynb"]  # the tests run them, and they hold their outputs
nb_merge_streams = True
nb_mime_priority_overrides = [("html", "text/html", None)]  # plain text is shorter
nb_output_stderr = "remove"
autodoc_typehints = "none"
napoleon_use_rtype = False
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_title = "xvario"
html_show_copyright = False
html_math_renderer = "mathml"


def _as_mathml(display):
    """Browsers set MathML themselves, so the manual needs no script from the internet."""

    def visit(translator, node):
        translator.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", _as_mathml("inline"), _as_mathml("block"))
