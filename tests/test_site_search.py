"""A warning's words, pasted into the site's search in a real browser, lead to its remedy."""

import subprocess
import sys
from pathlib import Path

import pytest

import galdens
from docs import warning_search
from tests.viewer.conftest import browser  # noqa: F401 (a fixture)

ROOT = Path(__file__).parents[1]
FIRST_THREE = """query => {
    const results = Search._performSearch(...Search._parseQuery(query));
    return results.slice(-3).map(result => result[1]);
}"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The site's pages of text, with its theme and its search. The rest would take minutes to build."""
    folder = tmp_path_factory.mktemp("site")
    (folder / "conf.py").write_text(
        f"import sys; sys.path.append({str(ROOT / 'docs')!r})\n"
        "extensions, html_theme, smartquotes = ['myst_parser', 'warning_search'], 'furo', False\n"
        "root_doc, include_patterns = 'README', ['README.md', 'docs/inputs.md', 'docs/guide/warnings.md']\n"
    )
    command = [sys.executable, "-m", "sphinx", "-Q", "--conf-dir", folder, ROOT, folder / "site"]
    subprocess.run(command, check=True)
    return folder / "site"


def test_each_warning_is_found_by_its_words(site, browser):  # noqa: F811
    page = browser.new_page(offline=True)
    page.goto((site / "README.html").as_uri())
    with pytest.warns(galdens.DataWarning) as caught:
        galdens.read_survey([0] * 200 + [30] * 568, frame="galactic", ordering="ring")
    pasted = f"run.py:3: DataWarning: {caught[0].message}"
    page.get_by_placeholder("Search").fill(pasted)
    page.keyboard.press("Enter")
    first = page.locator("ul.search li").first
    assert "--mask" in first.inner_text()
    first.get_by_role("link").click()
    assert "large empty regions" in page.locator(":target h3").inner_text()

    page.go_back()
    page.wait_for_function("Search.hasIndex()")
    queries = [
        (phrase, each) for phrase, texts in warning_search.texts().items() for each in [phrase, *texts]
    ]
    queries += [("follow the data's own scatter", "so a fitted amplitude")]
    lost = [
        query for phrase, query in queries if f'Warning: "{phrase}"' not in page.evaluate(FIRST_THREE, query)
    ]
    assert len(queries) > 150 and lost == []
    assert not any(title.startswith("Warning:") for title in page.evaluate(FIRST_THREE, "tomographic bins"))
