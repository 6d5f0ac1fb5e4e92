"""Sphinx configuration for the manual."""

import pymc_surprisal

project = "pymc-surprisal"
release = pymc_surprisal.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are committed with their outputs; `scripts/run notebooks` renews them.
nb_execution_mode = "off"
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pymc_sphinx_theme"
html_title = project
html_show_copyright = False
html_sidebars = {"**": []}
html_theme_options = {
    "logo": {"text": project},
    "navbar_start": ["navbar-logo"],
    "navbar_end": ["theme-switcher"],
    "secondary_sidebar_items": ["page-toc"],
    "use_search_override": False,
    "google_analytics_id": "",
    "header_links_before_dropdown": 8,
}
