"""The site: `sphinx-build -W docs docs/_build`."""

import runpy
from pathlib import Path

import droopcert

project = "droopcert"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_title = project
html_show_copyright = False
default_role = "code"
myst_heading_anchors = 4

numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
add_module_names = False
autodoc_typehints = "none"  # The docstrings give each type with its unit.
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True}

_filled = runpy.run_path(str(Path(__file__).with_name("tables.py")))["filled"]


def without_fields(app, what, name, obj, options, signature, returns):
    """Of the classes, users make only a `Network`."""
    if what == "class" and obj is not droopcert.Network:
        return "", None
    return None


def with_tables(app, name, source):
    source[0] = _filled(source[0])


def setup(app):
    app.connect("source-read", with_tables)
    app.connect("autodoc-process-signature", without_fields)
