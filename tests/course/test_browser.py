"""A notebook in a real JupyterLab, in a real browser."""

import json
import os
import secrets
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import pytest

from galdens.course import copy_notebooks

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
OFFLINE += ["--disable-component-update", "--disable-sync"]
FINISHED = """() => {
    const cells = window.jupyterapp.shell.currentWidget.content.widgets.map(cell => cell.model);
    const code = cells.filter(cell => cell.type === 'code');
    return code.every(cell => cell.executionState === 'idle')
        && document.querySelector('img.widget-image')?.complete;
}"""
LAB_OPTIONS = ["--no-browser", "--ip=127.0.0.1", "--port=0", "--allow-root", "--expose-app-in-browser"]
LAB_OPTIONS += ["--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]
LAB_OPTIONS += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]


@contextmanager
def serving(command, cwd, scratch):
    """Run a command that starts JupyterLab on localhost, and give its address and its token."""
    token = secrets.token_hex()
    folders = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    environment = os.environ | {name: str(scratch / name) for name in folders} | {"JUPYTER_TOKEN": token}
    with subprocess.Popen(command, cwd=cwd, env=environment, start_new_session=True) as server:
        try:
            # The page that opens the server is written after the file that describes it.
            while not list((scratch / "JUPYTER_RUNTIME_DIR").glob("jpserver-*-open.html")):
                assert server.poll() is None, "JupyterLab did not start"
                time.sleep(0.2)
            (description,) = (scratch / "JUPYTER_RUNTIME_DIR").glob("jpserver-*.json")
            yield json.loads(description.read_text())["url"], token
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGTERM)


@pytest.fixture
def lab(tmp_path):
    """The address of a JupyterLab that serves the course, and its token."""
    copy_notebooks(tmp_path / "course")
    with serving([sys.executable, "-m", "jupyterlab", *LAB_OPTIONS], tmp_path / "course", tmp_path) as found:
        yield found


@pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on PATH")
def test_moving_a_slider_changes_the_picture(lab):
    sync_api = pytest.importorskip("playwright.sync_api")
    address, token = lab
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        page = browser.new_page(
            viewport={"width": 1300, "height": 6000}
        )  # JupyterLab draws only what is in view
        page.set_default_timeout(180_000)
        assert page.request.get(f"{address}api/contents").status == 403

        page.goto(f"{address}lab/tree/03_lambert_w_prox.ipynb?token={token}")
        page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status === 'idle'"
        )
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.get_by_text("Run All Cells", exact=True).click()
        # While outputs still arrive, the page can move under the mouse.
        page.wait_for_function(FINISHED)

        picture = page.locator("img.widget-image").first
        handle = page.locator(".widget-slider", has_text="observed count").first.locator(".noUi-handle")
        before, source = picture.screenshot(), picture.get_attribute("src")
        handle.hover()
        page.mouse.down()
        page.mouse.move(handle.bounding_box()["x"] + 100, handle.bounding_box()["y"], steps=3)
        page.mouse.up()
        sync_api.expect(picture).not_to_have_attribute("src", source, timeout=180_000)
        sync_api.expect(picture).to_have_js_property("complete", True, timeout=180_000)
        assert picture.screenshot() != before
        assert page.locator("[data-mime-type='application/vnd.jupyter.stderr']").count() == 0

        page.set_viewport_size({"width": 620, "height": 6000})
        page.wait_for_function("document.querySelector('.galdens-controls').offsetWidth < 300")
        assert page.locator(".widget-slider .noUi-base").first.bounding_box()["width"] > 100
