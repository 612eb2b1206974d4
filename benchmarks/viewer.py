"""The viewer's table in docs/performance.md: python -m benchmarks.viewer

It saves a viewer, opens the file in headless Chromium with no graphics card, and drags the sky.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from playwright.sync_api import Browser, sync_playwright

import galdens
from benchmarks.report import header, row
from galdens.simulate import mock_survey
from tests.course.test_browser import CHROMIUM, OFFLINE

WINDOW = {"width": 1200, "height": 720}
# Moves the pointer once a frame for three seconds, or lets the film play. It returns the frames and the time.
MEASURE = """async (isDrag) => {
    const stage = document.querySelector("[data-part=stage]");
    let frames = 0;
    const start = performance.now();
    for (let time = 0; time < 3000; time = performance.now() - start) {
        const place = {clientX: 600 + 250 * Math.sin(time / 400), clientY: 360 + 60 * Math.sin(time / 700)};
        if (isDrag) stage.dispatchEvent(new PointerEvent("pointermove", {pointerId: 1, ...place}));
        await new Promise(requestAnimationFrame);
        frames++;
    }
    return [frames, (performance.now() - start) / 1000];
}"""


def stand_in(nside: int, samples: int = 50) -> tuple[galdens.Reconstruction, galdens.Survey]:
    """Maps with the statistics of a posterior, which would take an hour to sample at the highest nside."""
    mock, rng = mock_survey(nside, mean_count=5, rng=0), np.random.default_rng(0)
    std = 0.3 * (1 + mock.delta) * rng.normal(1, 0.05, mock.delta.size)
    draws = rng.standard_normal((samples, std.size), np.float32)
    draws *= std.astype(np.float32)
    draws += mock.delta.astype(np.float32)
    maps = {"mean": mock.delta, "std": std, "draws": draws, "observed": mock.survey.observed}
    labels = {"method": "posterior", "frame": "galactic", "mock": True}
    return galdens.Reconstruction(cl=mock.cl, mean_count=5, **maps, **labels), mock.survey


def measure(browser: Browser, name: str, subject: Any, surveys: Any, scale: int = 1) -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "sky.html")
        start = time.process_time()
        viewer = galdens.explore(subject, surveys)
        viewer.save(file)
        making = time.process_time() - start

        page = browser.new_page(viewport=WINDOW, device_scale_factor=scale, offline=True)
        start = time.perf_counter()
        page.goto(file.as_uri())
        page.wait_for_selector("[aria-busy=false]")
        opening = time.perf_counter() - start
        size = file.stat().st_size

    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable", {"timeDomain": "threadTicks"})  # processor time, whatever else runs

    def page_time() -> float:
        metrics = tools.send("Performance.getMetrics")["metrics"]
        return next(each["value"] for each in metrics if each["name"] == "TaskDuration")

    def rates(is_drag: bool) -> str:
        before = page_time()
        frames, seconds = page.evaluate(MEASURE, is_drag)
        return f"{frames / seconds:.0f} ({1000 * (page_time() - before) / frames:.1f} ms)"

    page.mouse.move(600, 360)
    page.mouse.down()
    before = page.locator("[data-part=position]").text_content()
    drag = rates(is_drag=True)
    assert page.locator("[data-part=position]").text_content() != before
    page.mouse.up()
    page.keyboard.press(" ")
    film = rates(is_drag=False)
    page.close()
    left_out = "; ".join(viewer.notes) or "nothing"
    row(name, f"{size / 1e6:.1f} MB", left_out, f"{making:.1f} s", f"{opening:.1f} s", drag, film)


if __name__ == "__main__":
    header("result", "file", "what it says", "to make", "to open", "a drag", "the film")
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        measure(chromium, "nside 64", *stand_in(64))
        measure(chromium, "nside 256", *(middle := stand_in(256)))
        measure(chromium, "the same, on a screen of double density", *middle, scale=2)
        measure(chromium, "nside 1024", *stand_in(1024))
        shell, survey = stand_in(32)
        shells = [replace(shell, name=f"shell {number}") for number in range(30)]
        measure(chromium, "30 shells at nside 32", shells, [survey] * 30)
