"""The saved viewer in Chromium, against healpy's pixels and astropy's projections and frames."""

import re
from dataclasses import replace

import healpy as hp
import matplotlib as mpl
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from galdens import JointReconstruction
from galdens.viewer.widget import explore

# What the page says, and the colour that it shows, with the pointer at each of some places on the stage.
READ = """places => {
    const part = name => document.querySelector(`[data-part=${name}]`);
    const [stage, picture] = [part("stage"), part("picture")];
    const box = stage.getBoundingClientRect();
    const dots = picture.getContext("2d").getImageData(0, 0, picture.width, picture.height).data;
    return places.map(([x, y]) => {
        stage.dispatchEvent(new PointerEvent("pointermove", {clientX: box.left + x, clientY: box.top + y}));
        const dot = 4 * (Math.floor(y) * picture.width + Math.floor(x));
        return {text: part("readout").textContent, colour: [...dots.slice(dot, dot + 4)]};
    });
}"""
# Some of the picture's red values, in the first frame of a move and once it has come to rest.
MOVE_AND_REST = """async () => {
    const picture = document.querySelector("[data-part=picture]");
    const dots = () => picture.getContext("2d").getImageData(0, 0, picture.width, picture.height).data;
    const some = () => [...dots().filter((_, index) => index % 28 === 0)];
    picture.dispatchEvent(new KeyboardEvent("keydown", {key: "ArrowLeft", bubbles: true}));
    await new Promise(requestAnimationFrame);
    const moving = some();
    while (document.querySelector("[aria-busy=true]")) await new Promise(requestAnimationFrame);
    return [moving, some()];
}"""


def part(page, name):
    return page.locator(f"[data-part={name}]")


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    page.wait_for_selector("[aria-busy=false]")


def go_to(page, text):
    part(page, "search").fill(text)
    press(page, "Enter")


def position(page):
    return np.array([float(part(page, "readout").get_attribute(f"data-{name}")) for name in ("lon", "lat")])


def limits(page):
    return [float(part(page, "ticks").get_attribute(f"data-{end}")) for end in ("low", "high")]


def picture(page):
    return part(page, "picture").evaluate("canvas => canvas.toDataURL()")


def stage_size(page):
    return np.array(part(page, "stage").evaluate("stage => [stage.clientWidth, stage.clientHeight]"))


def read_random_places(page, count=100):
    """At the centres of random dots on the sky: each one's place, and what the page says there."""
    places = np.random.default_rng(0).integers(stage_size(page), size=(4 * count, 2)) + 0.5
    readings = page.evaluate(READ, places.tolist())
    on_sky = [(place, each) for place, each in zip(places, readings, strict=True) if each["colour"][3]]
    assert len(on_sky) >= count
    return on_sky[:count]


def assert_says(text, pattern, value):
    """The text has the value, rounded to as many decimals as it shows."""
    shown = re.search(pattern.replace("#", r"(−?[\d.]+)"), text)[1].replace("−", "-")
    assert abs(float(shown) - value) <= 0.5001 * 10.0 ** -len(shown.partition(".")[2])


@pytest.mark.parametrize(
    ("nside", "frame", "centre", "projection"),
    [
        (64, "galactic", (312, 31), "AIT"),
        (256, "galactic", (58, 88), "SIN"),
        (21, "equatorial", (0.3, -42), "AIT"),
        (1, "equatorial", (200, -80), "SIN"),
    ],
)
def test_the_read_out_is_healpys_pixel_at_each_zoom(show, sky, nside, frame, centre, projection):
    result, survey = sky(nside, frame=frame)
    page = show(explore(result, survey, zoom=(*centre, 359)), reduced_motion="reduce")
    press(page, "o", *["p"] * (projection == "SIN"))
    size = stage_size(page)
    rim = np.array([1, 1] if projection == "SIN" else [2, 1]) * (1 if projection == "SIN" else np.sqrt(2))
    scale, scales = 0.48 * np.min(size / rim), []  # pixels a radian
    most = max(size.min() / (4 * hp.nside2resol(nside)), 4 * scale)

    while scale not in scales:
        scales.append(scale)
        wcs = WCS(naxis=2)
        wcs.wcs.ctype = [f"GLON-{projection}", f"GLAT-{projection}"]
        wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = centre, size / 2, [-np.degrees(1 / scale)] * 2
        low, high = limits(page)
        places, readings = zip(*read_random_places(page), strict=True)
        expected = SkyCoord(*wcs.wcs_pix2world(places, 1).T, unit="deg", frame="galactic")
        own = expected.spherical if frame == "galactic" else expected.icrs.spherical
        pixels = hp.ang2pix(nside, own.lon.deg, own.lat.deg, lonlat=True)
        for pixel, lon, lat, reading in zip(pixels, expected.l.deg, expected.b.deg, readings, strict=True):
            text = reading["text"]
            assert_says(text, "pixel #", pixel)
            assert_says(text, "b = #°", lon if lon < 359.995 else lon - 360)
            assert_says(text, "°, #°", lat)
            assert_says(text, "δ = #", result.mean[pixel])
            assert_says(text, "± #", result.std[pixel])
            assert (f"· {survey.counts[pixel]} gal" if survey.observed[pixel] else "not observed") in text
            colour = mpl.colormaps["magma"]((result.mean[pixel] - low) / (high - low), bytes=True)
            assert np.abs(np.subtract(reading["colour"], colour, dtype=int)).max() <= 3
        press(page, *"+++")
        scale = min(scale * 1.5**3, most)
    assert len(scales) >= 3


def test_round_positions_on_the_pixels_edges_are_healpys(show, sky):
    page = show(explore(*sky(16)), reduced_motion="reduce")
    for lon, lat in [
        (90, 60),
        (0, -50),
        (180, 0),
        (45, 0),
        (270, 10),
    ]:  # at (0, 0) healpy's own rounding decides
        go_to(page, f"{lon} {lat}")
        assert_says(part(page, "pixel").text_content(), "pixel #", hp.ang2pix(16, lon, lat, lonlat=True))


def test_the_sky_follows_the_mouse(show, sky):
    page = show(explore(*sky(32), zoom=(100, 20, 30)), reduced_motion="reduce")
    page.mouse.move(400, 300)
    held, before = position(page), picture(page)
    page.mouse.down()
    page.mouse.move(520, 340, steps=6)
    page.mouse.up()
    press(page)
    assert picture(page) != before
    np.testing.assert_allclose(position(page), held, atol=0.4)  # of 8° dragged

    held, before = position(page), limits(page)
    page.mouse.wheel(0, -600)
    page.wait_for_function(
        "low => document.querySelector('[data-part=ticks]').dataset.low != low", arg=before[0]
    )
    press(page)
    np.testing.assert_allclose(position(page), held, atol=1e-6)
    assert np.ptp(limits(page)) < np.ptp(before)  # the colours follow the view

    locked = limits(page)
    press(page, "l", "0")
    assert limits(page) == locked


def test_a_moving_picture_is_nearly_the_one_at_rest(show):
    vectors = np.array(hp.pix2vec(64, np.arange(12 * 64**2)))
    page = show(explore(np.sin(9 * vectors).sum(axis=0), zoom=(20, 55, 200)), reduced_motion="reduce")
    press(page, "l")
    moving, at_rest = page.evaluate(MOVE_AND_REST)
    difference = np.abs(np.subtract(moving, at_rest))
    assert 0 < difference.mean() < 1 and difference.max() < 40  # of 255


def test_fingers_drag_pinch_and_tap_in_a_narrow_window(show, sky):
    page = show(
        explore(*sky(32)), width=360, height=680, has_touch=True, is_mobile=True, reduced_motion="reduce"
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert part(page, "globe").get_attribute("aria-pressed") == "true"
    screen = page.context.new_cdp_session(page)

    def stroke(*moments):
        for kind, fingers in zip(
            ["Start", *["Move"] * (len(moments) - 1), "End"], [*moments, []], strict=True
        ):
            points = [{"x": x, "y": 380, "id": number} for number, x in enumerate(fingers)]
            screen.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        press(page)

    def degrees_between_two_taps():
        stroke([150])
        left = position(page)[0]
        stroke([210])
        return left - position(page)[0]

    stroke([100], [150], [200])
    assert 25 < position(page)[0] < 45  # 100 pixels, on a globe of radius 160
    before = degrees_between_two_taps()
    stroke([160, 200], [140, 220], [100, 260])
    assert degrees_between_two_taps() == pytest.approx(before / 4, rel=0.15)


def test_layers_samples_and_the_film(show, sky):
    result, survey = sky(16, draws=4)
    page = show(explore(result, survey))
    go_to(page, "40, −50")
    pixel = hp.ang2pix(16, 40, -50, lonlat=True)
    pictures = {picture(page)}
    for name in ("counts", "error", "samples"):
        part(page, name).click()
        press(page)
        pictures.add(picture(page))
    assert len(pictures) == 4
    press(page, ",")
    assert_says(part(page, "value").text_content(), "sample 3: #", result.draws[3, pixel])

    part(page, "play").click()
    page.get_by_text("δ in sample 1").wait_for()
    part(page, "play").click()
    press(page)
    number = int(part(page, "sample").input_value())
    assert_says(part(page, "value").text_content(), f"sample {number}: #", result.draws[number, pixel])

    part(page, "frame").select_option("equatorial")
    press(page)
    place = SkyCoord(40, -50, unit="deg", frame="galactic").icrs
    np.testing.assert_allclose(position(page), [place.ra.deg, place.dec.deg], atol=1e-4)


def test_thirty_shells_by_their_distances(show, sky):
    result, _ = sky(8)
    shells = tuple(replace(result, mean=result.mean + number) for number in range(30))
    volume = JointReconstruction(
        samples=shells, cross_cl_draws=np.ones((1, 30, 30, 3)), distances=7.5 * np.arange(31)
    )
    page = show(explore(volume, zoom=(10, 40, 60)))
    pixel = hp.ang2pix(8, 10, 40, lonlat=True)
    press(page, "]", "]")
    assert part(page, "tracer").locator(":checked").text_content() == "15–22.5 Mpc/h"
    assert_says(part(page, "value").text_content(), "δ = #", shells[2].mean[pixel])
    part(page, "depth").fill("29")
    press(page)
    assert_says(part(page, "value").text_content(), "δ = #", shells[29].mean[pixel])


@pytest.mark.parametrize("size", [1e-9, 1, 3e12])
def test_a_plain_map_of_any_size_and_its_blanks(show, size):
    values = size * np.random.default_rng(0).normal(size=48)
    values[:4] = hp.UNSEEN
    page = show(explore(values), reduced_motion="reduce")
    assert not part(page, "frame").is_visible() and not part(page, "mock").is_visible()
    go_to(page, "10 80")
    assert part(page, "value").text_content() == "no value"
    go_to(page, "10 -35")
    shown = float(part(page, "value").text_content().replace("−", "-"))
    assert shown == pytest.approx(values[hp.ang2pix(2, 10, -35, lonlat=True)], abs=0.005 * size)


def test_names_stay_text_and_a_mock_is_marked(show, sky):
    name = '</script></title><b id="bold">$data δ & "x"</b><!--'
    markers = {"RA": [194.95], "Dec": [27.98], "Name": [name], "<i>z</i>": [0.0231]}
    page = show(explore(*sky(8, name=name, mock=True), markers=markers), reduced_motion="reduce")
    assert part(page, "title").text_content() == name and page.title() == f"{name} (MOCK)"
    assert part(page, "mock").is_visible()
    go_to(page, "bold")
    np.testing.assert_allclose(position(page), [58.08, 87.96], atol=0.1)
    assert part(page, "tip").text_content() == f"{name} · <i>z</i> 0.0231"
    assert page.locator("#bold").count() == 0


def test_a_map_that_does_not_fit_is_made_coarser_and_says_so(show, sky, tmp_path):
    result, survey = sky(128, draws=12)
    page = show(explore(result, survey, max_megabytes=0.5, zoom=(70, 50.1, 20)))
    assert (tmp_path / "sky.html").stat().st_size <= 0.5e6
    assert re.search("nside 64, not 128.*samples are at nside 32", part(page, "note").text_content())

    press(page, "s")
    text = part(page, "readout").text_content()
    pixel = hp.ang2pix(64, 70, 50.1, lonlat=True)
    assert_says(text, "pixel #", pixel)
    assert_says(text, "δ = #", hp.ud_grade(result.mean, 64)[pixel])
    assert_says(text, "± #", hp.ud_grade(result.draws, 64).std(axis=0, ddof=1)[pixel])
    assert_says(text, "# galaxies", hp.ud_grade(survey.counts.astype(float), 64, power=-2)[pixel])
    assert_says(text, "sample 0: #", hp.ud_grade(result.draws[0], 32)[hp.ang2pix(32, 70, 50.1, lonlat=True)])
