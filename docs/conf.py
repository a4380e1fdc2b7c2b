"""Settings of the site. From the repository's root: ``sphinx-build -W -c docs . build/site``.

The root is the source folder, so that the README, the manual and the notebooks link to one another
by the same relative paths on the site as in the repository. The contents are added here, which
keeps Sphinx's markup out of the pages.
"""

import re
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
sys.path[:0] = [str(ROOT), str(ROOT / "docs")]

from weightedkm import __version__  # noqa: E402

# A page that is not named here follows those of the section whose pattern it matches.
SECTIONS = {
    "Start": ("docs", "choosing.md gallery.md coming-from.md pipelines.md"),
    "Guide by task": (
        "docs/guide",
        "trial.md standardisation.md registry.md net-survival.md observational.md "
        "competing-risks.md clusters.md *.md",
    ),
    "Notebooks": ("notebooks", "*.ipynb"),
    "Manual": (
        "docs",
        "inputs.md warnings.md reports.md large-data.md life-tables.md surface.md adjusted.md "
        "method.md limits.md *.md",
    ),
    "Evidence": (
        "docs",
        "validation.md validation-tables.md net-survival.md benchmarks.md paper.md",
    ),
    "Reference": ("docs", "reference.rst"),
    "Project": ("docs", "upgrading.md bibliography.md architecture.md ../CONTRIBUTING.md"),
}
STAND_IN = "Other Parameters"

project = "weightedkm"
author = "The weightedkm developers"
release = __version__

extensions = [
    "myst_nb",
    "numpydoc",
    "site_figures",
    "site_formulas",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "**/.*", "build", "docs/_templates"]
templates_path = [str(ROOT / "docs" / "_templates")]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6
nb_execution_mode = "off"  # The notebooks are stored with their outputs.
nb_merge_streams = True
smartquotes = False  # It would make a dash of "--quick", and curl the quotes of an option's value.

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"  # The docstrings say what is accepted.
autodoc_member_order = "groupwise"
autosummary_ignore_module_all = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
modindex_common_prefix = ["weightedkm."]
python_maximum_signature_line_length = 100

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"  # Prompts and output.


def contents():
    """Return a hidden table of contents for each section, of the pages that exist."""
    named = {ROOT / folder / x for folder, names in SECTIONS.values() for x in names.split()}
    text = ""
    for caption, (folder, names) in SECTIONS.items():
        pages = [
            path.resolve().relative_to(ROOT).as_posix()
            for name in names.split()
            for path in sorted((ROOT / folder).glob(name))
            if "*" not in name or path not in named
        ]
        if pages:
            text += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"])
    return text


def add_contents(app, docname, source):
    """Append the contents to the front page."""
    if docname == root_doc:
        source[0] += contents()


def reread_front_page(app, env, added, changed, removed):
    """Keep the contents current when pages come and go between builds."""
    return [root_doc] if added or removed else []


def clear_reference(app, config):
    """Remove the last build's generated pages, in case a name has gone."""
    shutil.rmtree(ROOT / "docs" / "api", ignore_errors=True)


def skip_metadata_routing(app, what, name, obj, skip, options):
    """Leave out the methods that scikit-learn generates, whose text links into its own manual."""
    return True if re.fullmatch(r"set_\w+_request|set_output|get_metadata_routing", name) else None


def hide_attributes(app, what, name, obj, options, lines):
    """Rename "Attributes", or numpydoc swaps each description for the property's first line."""
    if what == "class" and "Attributes" in lines and STAND_IN not in obj.__doc__:
        start = lines.index("Attributes")
        lines[start : start + 2] = [STAND_IN, "-" * len(STAND_IN)]


def restore_attributes(app, what, name, obj, options, lines):
    """Give that section its heading back, once numpydoc is done."""
    if what == "class" and f":{STAND_IN}:" in lines and STAND_IN not in obj.__doc__:
        lines[lines.index(f":{STAND_IN}:")] = ":Attributes:"


def copy_front_page(app, exception):
    """Give the front page the name that web servers look for."""
    if exception is None and app.builder.name == "html":
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    """Connect the functions above."""
    app.connect("config-inited", clear_reference)
    app.connect("source-read", add_contents)
    app.connect("env-get-outdated", reread_front_page)
    app.connect("autodoc-skip-member", skip_metadata_routing)
    app.connect("autodoc-process-docstring", hide_attributes, priority=400)
    app.connect("autodoc-process-docstring", restore_attributes, priority=600)
    app.connect("build-finished", copy_front_page)
