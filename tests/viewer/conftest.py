"""A real browser with its network off, and a viewer's page in it."""

import numpy as np
import pytest

from galdens import Reconstruction, Survey
from tests.course.test_browser import CHROMIUM, OFFLINE, lab  # noqa: F401 (a fixture)


@pytest.fixture(scope="session")
def sky():
    """Make a result and its survey, whose pixels are all different."""

    def make(nside, draws=3, frame="galactic", **labels):
        rng, npix = np.random.default_rng(nside), 12 * nside**2
        survey = Survey(rng.poisson(20, npix), np.abs(np.linspace(-1, 1, npix)) > 0.2, frame, **labels)
        mean = rng.normal(0, 0.4, npix)
        samples = (mean + rng.normal(0, 0.2, (draws, npix))).astype(np.float32)
        maps = {
            "mean": mean,
            "std": rng.uniform(0.1, 0.3, npix),
            "draws": samples,
            "observed": survey.observed,
        }
        result = Reconstruction(
            cl=np.ones(3), mean_count=20, method="posterior", frame=frame, **maps, **labels
        )
        return result, survey

    return make


@pytest.fixture(scope="module")
def browser():
    sync_api = pytest.importorskip("playwright.sync_api")
    if CHROMIUM is None:
        pytest.skip("chromium is not on PATH")
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)


@pytest.fixture
def new_page(browser):
    """Open pages. None may write an error to the console."""
    pages, errors = [], []

    def new_page(width=900, height=600, **options):
        page = browser.new_page(viewport={"width": width, "height": height}, **options)
        page.set_default_timeout(120_000)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        pages.append(page)
        return page

    yield new_page
    for page in pages:
        page.close()
    assert errors == []


@pytest.fixture
def show(new_page, tmp_path):
    """Save a viewer and open the file. It may ask for nothing else."""
    requests = []

    def show(viewer, **options):
        viewer.save(tmp_path / "sky.html", overwrite=True)
        page = new_page(offline=True, **options)
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "sky.html").as_uri())
        page.wait_for_selector("[aria-busy=false]")
        return page

    yield show
    assert set(requests) == {(tmp_path / "sky.html").as_uri()}
