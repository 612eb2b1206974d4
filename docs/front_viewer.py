"""A Sphinx extension that puts a live sky on the site's front page. The sky is made when the site is built.

It shows 2MASS if that is in the data folder, and a mock, which says so, if it is not.
"""

from sphinx.application import Sphinx

import galdens
from galdens.course.landmarks import name_peaks
from galdens.course.surveys import survey_and_theory

FILE = "sky.html"
NEXT_SECTION = "## How well, and how fast"
FRAME = f"""
## Explore a result

Drag this sky, click it and scroll to zoom, and play its samples. [Using the map](docs/guide/map.md) makes one
of your own.

<iframe class="sky" src="{FILE}" title="A live map of the density of galaxies" allowfullscreen></iframe>

"""


def add_frame(app: Sphinx, page: str, source: list[str]) -> None:
    """After the README's sections on what galdens does."""
    if page == app.config.root_doc:
        source[0] = source[0].replace(NEXT_SECTION, FRAME + NEXT_SECTION)


def write_sky(app: Sphinx, error: Exception | None) -> None:
    if error is not None or app.builder.format != "html":
        return
    survey, _ = survey_and_theory("auto", nside=64, seed=0)
    result = galdens.sample_posterior(survey, draws=16, rng=0)
    structures = name_peaks(galdens.find_structures(result, fwhm=3))
    markers = structures[structures["name"] != ""]
    viewer = galdens.explore(result, survey, markers=markers)
    viewer.save(app.outdir / FILE, overwrite=True)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", add_frame)
    app.connect("build-finished", write_sky)
    app.add_css_file("sky.css")
    return {"parallel_read_safe": True}
