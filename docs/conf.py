"""The manual's site. Its source is the whole checkout, so that links work there and on the site alike."""

import pkgutil
import shutil
import sys
from importlib import import_module
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.util import logging

import galdens

project, release, author = "galdens", galdens.__version__, "The galdens contributors"
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "data/*.md",
    "docs/*.md",
    "docs/guide/*.md",
    "docs/api/*",
    "notebooks/*.ipynb",
]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["sphinx.ext.mathjax", "sphinx-mathjax-offline", "front_viewer", "warning_search"]
sys.path.append(str(Path(__file__).parent))  # which holds the last two

nb_execution_mode = "off"  # the notebooks are stored with their outputs
nb_render_markdown_format = "myst"  # plain CommonMark has no tables
smartquotes = False  # a quoted value is code, and two hyphens start a flag
suppress_warnings = ["mystnb.unknown_mime_type"]  # `record` keeps its numbers as JSON, beside their text
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
rst_prolog = r".. |b| replace:: \|b\|"  # in a docstring, the Galactic latitude's absolute value
default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give types and shapes
autodoc_member_order = "bysource"
napoleon_use_ivar, napoleon_use_rtype, napoleon_use_param = True, False, False
html_theme, html_title, html_show_copyright = "furo", f"galdens {release}", False
html_static_path, html_css_files = ["_static"], ["wide.css"]

API = Path(__file__).parent / "api"
GUIDE = ["quickstart", "map", "choosing", "release", "warnings", "glossary"]
REFERENCE = ["method", "gaps", "inputs", "posterior", "contamination", "bands", "footprints", "depth"]
REFERENCE += ["results", "likelihoods", "accuracy", "performance"]
# A page of the API reference for each task. An entry is a name in galdens, or a module with an `__all__`.
TASKS = {
    "Read a survey": "read_survey read_shells Survey read_catalogue Catalogue load_survey read_map SkyMap "
    "load_catalogue comoving_distance load_map io.named frames",
    "Make a map": "sample_posterior sample_joint Priors wiener_filter augment inpaint_sparse",
    "Use a result": "Reconstruction JointReconstruction find_structures explore Dipole read_result "
    "io.results",
    "Measure spectra": "measure_bands Bands spectra theory io.theory_tables",
    "Check a result": "InputError DataWarning ConvergenceWarning validate footprint",
    "Draw figures": "plots widgets",
    "Simulate": "simulate course.mock_files course.mock_release course.patchy_release sphere",
    "Run at scale": "run_many __version__ cli cli.cluster io.checkpoint io.atomic",
    "Follow the paper": "methods.texture methods.denoise methods.dictionaries methods.prox course.printed",
    "Run the course": "course course.claims course.paper_figures course.surveys course.lensing "
    "course.landmarks course.depth course.captions course.messages course.saving",
}


def public_names(module: str) -> dict[str, object]:
    """What a module exports, by its full name."""
    imported = import_module(module)
    return {f"{module}.{name}": getattr(imported, name) for name in getattr(imported, "__all__", ())}


def directive(name: str, value: object) -> str:
    if isinstance(value, type):
        return f".. autoclass:: {name}\n   :members:"
    return f".. autofunction:: {name}" if callable(value) else f".. py:data:: {name}"


def write_api_pages(_: Sphinx) -> None:
    """A page for each task. A name stands once, under its first entry."""
    shutil.rmtree(API, ignore_errors=True)
    API.mkdir()
    done: set[int] = set()
    for task, entries in TASKS.items():
        parts = [f"{task}\n{'=' * len(task)}"]
        for entry in entries.split():
            name = f"galdens.{entry}"
            if entry in galdens.__all__:
                public = {name: getattr(galdens, entry)}
            else:
                public = public_names(name)
                parts += [f"{name}\n{'-' * len(name)}", f".. automodule:: {name}"]
            parts += [directive(each, value) for each, value in public.items() if id(value) not in done]
            done.update(map(id, public.values()))
        (API / f"{page_name(task)}.rst").write_text("\n\n".join([*parts, ""]), "utf-8")

    modules = [each.name for each in pkgutil.walk_packages(galdens.__path__, "galdens.")]
    for module in ["galdens", *(name for name in modules if "._" not in name)]:
        for name, value in public_names(module).items():
            if id(value) not in done:
                logging.getLogger(__name__).warning(f"{name} is public: list it in TASKS, in docs/conf.py.")


def page_name(task: str) -> str:
    return task.lower().replace(" ", "-")


def add_contents(_: Sphinx, page: str, source: list[str]) -> None:
    """Give the front page the side bar's lists, which a README cannot hold."""
    if page != root_doc:
        return
    lists = {
        "Course": ["docs/course", "notebooks/*"],
        "User guide": [f"docs/guide/{name}" for name in GUIDE],
        "Reference": [*(f"docs/{name}" for name in REFERENCE), "data/*", "CONTRIBUTING"],
        "API reference": [f"docs/api/{page_name(task)}" for task in TASKS],
    }
    for caption, pages in lists.items():
        lines = ["\n```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```"]
        source[0] += "\n".join(lines)


def add_index(app: Sphinx, error: Exception | None) -> None:
    """Serve the front page at the site's own address too."""
    if error is None and (front := app.outdir / f"{root_doc}.html").exists():
        shutil.copy(front, app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_api_pages)
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
