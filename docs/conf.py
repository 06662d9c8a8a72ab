"""Sphinx's configuration. contributing.md has the command that builds the site."""

import sys
from pathlib import Path

import slfpca_bayes as sb

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project = "slfpca-bayes"
release = sb.__version__

# No intersphinx and no MathJax, so that the site is built and read without a network.
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "cyclopts.ext.sphinx",
    "myst_nb",
    "sphinx_copybutton",
    "sphinx_design",
    "complete",
    "gallery",
]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]
smartquotes = False  # it would make a dash of a flag's two hyphens

myst_enable_extensions = ["colon_fence"]
myst_heading_anchors = 3  # the same as GitHub's, so that a link works in both places

nb_execution_mode = "cache"
nb_execution_timeout = 900  # seconds for a cell, which may have to compile the kernels
nb_execution_raise_on_error = True
nb_merge_streams = True

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autosummary_ignore_module_all = False
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

# A Decomposition inherits the record that the package works on, most of which is not for users.
record = sb.Decomposition.__base__
internal = {
    "Decomposition": sorted({*vars(record), *record.__annotations__} - {"converged", "curve_table", "kind"}),
    "ScoreModel": ["draws", "structure"],
    "OutcomeModel": ["draws", "structure"],
    "Prior": [*dir(sb.Prior), *sb.Prior.__annotations__],
}
autosummary_context = {"internal": internal}

html_theme = "sphinx_book_theme"
html_title = f"{project} {release}"
html_show_copyright = False
html_sourcelink_suffix = ""
html_theme_options = {
    "footer_content_items": [],
    "navbar_persistent": [],
    "use_fullscreen_button": False,
    "show_toc_level": 2,
}
html_static_path = ["_static"]
html_css_files = ["manual.css"]
copybutton_exclude = ".linenos, .gp, .go"
