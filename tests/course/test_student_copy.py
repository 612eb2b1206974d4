"""The copy that a student works on: its links open, its edits last, and they never become the paper."""

import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import nbformat
import pytest
from nbformat.v4 import new_code_cell

from galdens import read_result
from galdens.cli import main
from galdens.course import copy_notebooks
from galdens.course.library import course_notebooks, tagged
from tests.course.test_browser import LAB_OPTIONS, serving
from tests.viewer.conftest import browser  # noqa: F401 (a fixture)

ROOT = Path(__file__).parents[2]
LINK = r"\]\(([^)\s]+)\)"
# With the tests' own environment, and no install.
MAKE = ["make", f"BIN={Path(sys.executable).parent}", "--assume-old=.venv/installed-base", "MAKEFLAGS="]
SHOWN = "path => window.jupyterapp.shell.currentWidget?.context?.path === path"
OPEN = "path => window.jupyterapp.commands.execute('docmanager:open', {path}).then(() => true)"


def links_of(notebook):
    cells = nbformat.read(notebook, 4).cells
    return [link for cell in cells if cell.cell_type == "markdown" for link in re.findall(LINK, cell.source)]


def test_a_second_copy_keeps_edits_and_restores_what_was_deleted(tmp_path, capsys):
    assert main(["notebooks", str(tmp_path)]) == 0
    edited, deleted, *_ = copies = sorted(tmp_path.glob("*.ipynb"))
    assert [path.name for path in copies] == [path.name for path in course_notebooks()]
    fresh = deleted.read_bytes()
    for path in (edited, tmp_path / "manual/README.md"):
        path.write_text("mine")
    deleted.unlink()
    assert main(["notebooks", str(tmp_path)]) == 0
    assert edited.read_text() == (tmp_path / "manual/README.md").read_text() == "mine"
    assert deleted.read_bytes() == fresh
    assert f"kept your {edited}" in capsys.readouterr().out


def test_the_originals_are_no_place_for_a_copy(capsys):
    assert main(["notebooks", str(ROOT / "notebooks")]) == 2
    assert "choose another folder" in capsys.readouterr().err
    assert not (ROOT / "notebooks/manual").exists()


def test_the_copied_manual_has_no_dead_link(tmp_path):
    copy_notebooks(tmp_path)
    links = [
        (page, link)
        for page in tmp_path.rglob("*.md")
        for link in re.findall(r'(?:\]\(|src=")([^)"\s]+)', page.read_text("utf-8"))
        if not link.startswith("http")
    ]
    assert len(links) > 200
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.is_file() and target.resolve().is_relative_to(tmp_path.resolve()), (page.name, link)
        assert not anchor or f'id="{anchor}"' in target.read_text("utf-8"), (page.name, link)


def test_a_students_edits_do_not_reach_the_figures(tmp_path, no_data):
    copy_notebooks(tmp_path)
    (path,) = tmp_path.glob("05*.ipynb")
    notebook = nbformat.read(path, 4)
    (parameters,) = (cell for cell in notebook.cells if tagged(cell, "parameters"))
    parameters.source += "\nprior_weight = 1.0"
    notebook.cells.insert(3, new_code_cell("a broken cell"))
    nbformat.write(notebook, path)

    make_figures = [*MAKE, "--file", ROOT / "Makefile", "figures", "OPTIONS=--nside 16 -p workers 1"]
    subprocess.run(make_figures, cwd=tmp_path, check=True)
    figures = tmp_path / "output/figures"
    assert read_result(figures / "m1.fits").parameters["prior_weight"] == 1e-4
    assert "M1 has the paper's parameters" in (figures / "claims.md").read_text("utf-8")
    executed = (figures / path.name).read_text("utf-8")
    assert "spectra.csv in the folder of this notebook" in executed
    outputs = str([cell.get("outputs") for cell in nbformat.reads(executed, 4).cells])
    assert "This run has no mocks" in outputs and "beside its mocks" not in outputs


def under_make_lab(tmp_path):
    command = [*MAKE, "lab", f"COURSE={tmp_path / 'my course'}", f"OPTIONS={' '.join(LAB_OPTIONS)}"]
    return serving(command, ROOT, tmp_path)


def from_a_wheel(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    (wheel,) = tmp_path.glob("*.whl")
    install = ["install", "--quiet", "--no-deps", "--no-index", "--no-compile", "--target", "site", wheel]
    subprocess.run([sys.executable, "-m", "pip", *install], cwd=tmp_path, check=True)

    code = (
        "import galdens.cli as cli; assert 'site/galdens' in cli.__file__; cli.main(['notebooks', 'course'])"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    return serving([sys.executable, "-m", "jupyterlab", *LAB_OPTIONS, "course"], tmp_path, tmp_path)


def in_current_tab(page, selector):
    return page.locator(f"#{page.evaluate('window.jupyterapp.shell.currentWidget.id')} {selector}")


def click_outside_link(page, link, address):
    """The new tab gets a blank page from the test, so that nothing leaves this machine."""
    with page.context.expect_page() as opened:
        link.click()
    opened.value.wait_for_url(lambda url: unquote(url).rstrip("/") == address.rstrip("/"))
    opened.value.close()


def click_local_link(page, link, address):
    path, _, anchor = address.replace("../", "manual/").partition("#")
    link.and_(page.locator("[href*='/files/']")).click()  # once JupyterLab has taken the link over
    page.wait_for_function(SHOWN, arg=path)
    in_current_tab(page, ".jp-RenderedMarkdown h1").wait_for(state="attached")  # and not the page's source
    if anchor:
        in_view = (
            "mark => mark.getBoundingClientRect().top > 0 && mark.getBoundingClientRect().top < innerHeight"
        )
        mark = in_current_tab(page, f":is([id='{anchor}'], [data-jupyter-id='{anchor}'])").first
        page.wait_for_function(in_view, arg=mark.element_handle())


def click_links(page, notebook):
    addresses = links_of(notebook)
    for number, address in enumerate(addresses):
        page.evaluate(OPEN, notebook.name)
        page.wait_for_function(SHOWN, arg=notebook.name)
        links = in_current_tab(page, ".jp-MarkdownOutput a[href]:not(.jp-InternalAnchorLink)")
        links.nth(len(addresses) - 1).wait_for(state="attached")
        assert links.count() == len(addresses)
        click = click_outside_link if address.startswith("https://") else click_local_link
        click(page, links.nth(number), address)


@pytest.mark.parametrize("start", [under_make_lab, from_a_wheel])
def test_every_link_of_every_notebook_opens(start, tmp_path, browser):  # noqa: F811
    with start(tmp_path) as (server, token), browser.new_context() as context:
        context.set_default_timeout(120_000)
        context.route(re.compile("^https://"), lambda route: route.fulfill(body=""))
        page = context.new_page()
        page.goto(f"{server}lab?token={token}")
        page.wait_for_function("window.jupyterapp")
        page.evaluate("window.jupyterapp.restored.then(() => true)")
        for notebook in course_notebooks():
            click_links(page, notebook)
        assert page.locator(".jp-Dialog").count() == 0
