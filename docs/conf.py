import inspect

from pymc.step_methods.compound import BlockedStep
from sphinx.util.inspect import stringify_signature

project = html_title = "pymc-twostage"
author = "The pymc-twostage developers"
copyright = f"2026, {author}"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"


def step_signature(app, what, name, item, options, signature, returns):
    """Show a step's own arguments, which PyMC's ``__new__`` hides behind ``*args``."""
    if what == "class" and issubclass(item, BlockedStep):
        own = inspect.signature(item.__init__)
        own = own.replace(parameters=list(own.parameters.values())[1:])
        return stringify_signature(own, show_annotation=False), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", step_signature)
