"""Sphinx's settings. Its source folder is the repository, so that a page's links are the same there and on the site.

sphinx-build -W -c docs/sphinx . build/site
"""

import sys
from pathlib import Path

import qtnvi

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "qtnvi"
version = release = qtnvi.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "manual_pages", "plain_docstrings"]
root_doc = "README"
source_suffix = {".md": "markdown", ".py": "markdown"}  # `manual_pages` makes Markdown of an example
include_patterns = ["README.md", "docs/*.md", "docs/howto/*.md", "examples/*.md", "examples/*.py"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 4
smartquotes_action = "D"  # dashes only, since a quoted word is often a Python string

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_default_options = {"no-value": True}
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = html_domain_indices = False
html_show_search_summary = False  # it fetches each page, which a browser refuses for a local file
html_theme_options = {"top_of_page_buttons": []}
