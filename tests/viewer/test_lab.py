"""The viewer in a real JupyterLab, which then loses its kernel."""

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from galdens.course.kernel import KERNEL

CODE = """import galdens
from galdens.viewer.widget import explore

survey = galdens.simulate.mock_survey(16, rng=0).survey
explore(galdens.wiener_filter(survey, draws=4, rng=0), survey)"""
CONTEXT = "window.jupyterapp?.shell.currentWidget?.sessionContext"


def test_it_turns_zooms_switches_and_plays_with_no_kernel(lab, new_page, tmp_path):
    address, token = lab
    cells = [new_code_cell(CODE), new_markdown_cell("The end.")]
    nbformat.write(new_notebook(cells=cells, metadata={"kernelspec": KERNEL}), tmp_path / "course/sky.ipynb")
    page, requests = new_page(1300, 1100), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(f"{address}lab/tree/sky.ipynb?token={token}")
    page.wait_for_function(f"{CONTEXT}?.session?.kernel?.status === 'idle'")
    page.evaluate("window.jupyterapp.commands.execute('notebook:run-all-cells')")
    viewer = page.locator(".galdens-viewer[aria-busy=false]")
    viewer.wait_for()
    page.evaluate(f"{CONTEXT}.shutdown()")

    seen = []

    def assert_a_new_picture():
        page.wait_for_function(
            "seen => !seen.includes(document.querySelector('[data-part=picture]').toDataURL())", arg=seen
        )
        seen.append(viewer.locator("[data-part=picture]").evaluate("canvas => canvas.toDataURL()"))

    assert_a_new_picture()
    viewer.locator("[data-part=stage]").hover()
    page.mouse.down()
    box = viewer.locator("[data-part=stage]").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2 + 150, box["y"] + box["height"] / 2, steps=5)
    page.mouse.up()
    assert_a_new_picture()
    page.mouse.wheel(0, -500)
    assert_a_new_picture()
    for key in "cem":  # which JupyterLab would take as commands, and turn the cell into Markdown
        page.keyboard.press(key)
        viewer.locator(f"[aria-pressed=true][title$='({key.upper()})']").wait_for()
    viewer.get_by_label("Play the samples").click()
    page.get_by_text("δ in sample 2").wait_for()

    assert page.locator(".jp-CodeCell").count() == 1
    assert all(url.startswith((address, "blob:", "data:")) for url in requests)
