"""The site that `make docs` builds. Its source is the repository, so links work as on a git host.

Every public name is picked up by itself. `repository.contents` orders the pages and notebooks.
"""

import sys
from pathlib import Path

import nrm

sys.path.append(str(Path(__file__).parent))

project = "nrm"
release = nrm.__version__
author = "The nrm developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "repository",
]
root_doc = "README"
include_patterns = [
    "README.md",
    "docs/*.md",
    "docs/site/*.rst",
    "notebooks/README.md",
    "notebooks/**.ipynb",
]
exclude_patterns = ["**/.ipynb_checkpoints", "**/out.ipynb", ".*"]

nb_execution_mode = "off"  # notebooks are committed with their outputs
nb_render_markdown_format = "myst"  # so that links in computed paragraphs resolve
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 4

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # docstrings give the shapes and units, which say more
autodoc_preserve_defaults = True
autosummary_generate = False
napoleon_custom_sections = [("Attributes", "params_style")]  # which can take `prices, sales : ...`
napoleon_use_rtype = False

html_theme = "sphinx_book_theme"
html_title = "nrm"
html_theme_options = {
    "home_page_in_toc": True,
    "navbar_persistent": [],  # the side bar has the search field
    "use_download_button": False,
}
html_copy_source = False
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]
