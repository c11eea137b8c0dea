"""The manual and the reference as HTML: sphinx-build -W docs build/manual"""

from importlib.metadata import version as installed

project, release = "fermiac", installed("fermiac")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
napoleon_google_docstring = False
# The types in docstrings are prose, such as "shape (time,)", and not references.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
html_theme_options = {"page_width": "1200px"}
