"""Sphinx settings. Every page with code cells is executed by the build."""

import os

import hdrm

project = "hdrm"
author = "The hdrm developers"
copyright = "2026, the hdrm developers"
release = hdrm.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build", "jupyter_execute", "**.ipynb_checkpoints"]
html_theme = "furo"
default_role = "py:obj"

myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "remove"
# Without a local copy of the EEG data that page would need the network.
nb_execution_excludepatterns = [] if os.environ.get("HDRM_DATA") else ["from-r.md"]

autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
