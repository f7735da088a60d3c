"""Settings of the manual: `sphinx-build -W docs site`."""

import os

# A backend of the user's would keep the figures out of the pages.
os.environ.pop("MPLBACKEND", None)

project = "pymc-dm"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_rtype = False
default_role = "code"

nb_execution_mode = "force"
nb_execution_timeout = 1800
nb_execution_raise_on_error = True
nb_execution_in_temp = True
# The samplers' logs would bury the results.
nb_output_stderr = "remove"

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_copyright = False
html_show_sourcelink = False
html_sidebars: dict[str, list[str]] = {"index": []}
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
