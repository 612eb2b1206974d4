import subprocess
import sys
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from matplotlib.figure import Figure
from matplotlib.text import Text

from galdens import Bands, InputError, Reconstruction, Survey, plots
from galdens.plots.projections import mollweide
from galdens.plots.style import to_png
from galdens.validate import Calibration

NPIX = 12 * 8**2
RANDOM = np.random.default_rng(0)
SURVEY = Survey(RANDOM.poisson(5, NPIX), np.arange(NPIX) > 200, "galactic")
BARE = Reconstruction(
    mean=RANDOM.normal(size=NPIX), cl=np.linspace(1, -0.1, 17), mean_count=5, method="sparse"
)
FULL = replace(BARE, std=np.ones(NPIX), draws=np.zeros((2, NPIX)), cl_draws=RANDOM.random((9, 17)))


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def bright_spot(figure):
    """The mean position, in the axes' own units, of the brightest points of the first picture."""
    image = figure.axes[0].images[0]
    light = image.get_array()[..., :3].sum(axis=-1) * (image.get_array()[..., 3] > 0)
    rows, columns = np.nonzero(light == light.max())
    left, right, bottom, top = image.get_extent()
    x, y = (columns.mean() + 0.5) / light.shape[1], (rows.mean() + 0.5) / light.shape[0]
    return left + x * (right - left), bottom + y * (top - bottom)


@pytest.mark.parametrize("frame", ["galactic", "equatorial", None])
def test_a_cluster_is_drawn_at_its_galactic_position(frame):
    place = SkyCoord(l=312, b=31, unit="deg", frame="galactic")
    stored = (place.icrs.ra.deg, place.icrs.dec.deg) if frame == "equatorial" else (312, 31)
    sky = np.zeros(12 * 64**2)
    sky[hp.ang2pix(64, *stored, lonlat=True)] = 1
    source = replace(SURVEY, frame=frame)

    whole = plots.plot_map(sky, source=source)
    expected = hp.projector.MollweideProj().ang2xy(312, 31, lonlat=True)
    assert bright_spot(whole) == pytest.approx(expected, abs=0.02)
    assert mollweide(np.array(312), np.array(31)) == pytest.approx(expected, abs=1e-3)  # the grid's labels
    assert ("Galactic" in texts(whole)) == (frame is not None)
    assert bright_spot(plots.plot_map(sky, source=source, zoom=(312, 21, 40))) == pytest.approx(
        (0, 10), abs=1
    )
    east = plots.plot_map(sky, source=source, zoom=(302, 31, 40))
    assert bright_spot(east)[0] == pytest.approx(10 * np.cos(np.radians(31)), abs=1)
    assert east.axes[0].xaxis_inverted()


@pytest.mark.parametrize("blank", [np.nan, hp.UNSEEN])
def test_unobserved_pixels_are_grey_and_take_no_part_in_the_scale(blank):
    figure = plots.plot_map(np.where(SURVEY.observed, np.linspace(1, 2, NPIX), blank))
    picture = figure.axes[0].images[0].get_array()
    grey = (picture == (176, 176, 176, 255)).all(axis=-1).sum() / (picture[..., 3] > 0).sum()
    assert grey == pytest.approx(1 - SURVEY.sky_fraction, abs=0.01)
    assert figure.axes[0].child_axes[0].get_xlim()[0] > 1


@pytest.mark.parametrize(
    ("plot", "source", "panels"),
    [(plots.plot_survey, SURVEY, 2), (plots.plot_result, BARE, 2), (plots.plot_result, FULL, 4)],
)
def test_a_mock_is_marked_in_every_panel_and_a_name_stays_text(plot, source, panels):
    assert "MOCK" not in texts(plot(source))
    figure = plot(replace(source, mock=True, name=r"$\bad{$_x"))
    assert texts(figure).count("MOCK") == panels
    assert figure.axes[0].get_title().startswith(r"$\bad{$_x")
    assert to_png(figure).startswith(b"\x89PNG")


def test_plots_draw_on_the_axes_that_they_are_given():
    figure = Figure()
    left, right = figure.subfigures(1, 2)[1].subplots(1, 2)
    assert plots.plot_map(BARE.mean, ax=left) is figure
    assert plots.plot_spectra({"a": [9, 2, -1, 4]}, ax=right) is figure
    assert len(left.images) == 1
    np.testing.assert_array_equal(right.lines[0].get_xydata(), [[1, 2], [2, np.nan], [3, 4]])


def test_flat_maps_and_spectra_with_no_power_can_be_drawn(recwarn):
    to_png(plots.plot_result(replace(BARE, mean=np.zeros(NPIX), cl=-np.ones(17))))
    to_png(plots.plot_map(np.full(NPIX, np.nan)))
    assert not recwarn.list


def test_bad_input_is_refused():
    for call in (
        lambda: plots.plot_map(np.zeros(100)),
        lambda: plots.plot_maps({}),
        lambda: plots.plot_map(BARE.mean, zoom=(0, 0, -5)),
        lambda: plots.plot_spectra({"a": np.ones((2, 5))}),
        lambda: plots.plot_survey(BARE),
        lambda: plots.plot_result(SURVEY),
    ):
        with pytest.raises(InputError):
            call()


def test_saving_writes_both_files_or_neither(tmp_path):
    figure, _ = plots.panels(width=2)
    (tmp_path / "a.b.pdf").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        plots.save_figure(figure, tmp_path / "a.b")
    assert [path.name for path in tmp_path.iterdir()] == ["a.b.pdf"]
    plots.save_figure(figure, tmp_path / "a.b", overwrite=True)
    assert (tmp_path / "a.b.png").read_bytes().startswith(b"\x89PNG")
    assert b"/Type3" not in (tmp_path / "a.b.pdf").read_bytes()  # which journals refuse


def test_plots_load_no_method_and_no_jupyter():
    code = "import sys, galdens.plots; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    assert not {"galdens.methods", "IPython", "ipywidgets", "matplotlib.pyplot"} & set(loaded.split())


@pytest.mark.parametrize("columns", [1, 2, 3])
def test_the_titles_of_zooms_are_not_clipped(columns):
    figure = plots.plot_maps(dict.fromkeys("abc"[:columns], BARE.mean), columns=columns, zoom=(90, 20, 50))
    to_png(figure)
    assert figure.axes[0].title.get_window_extent().y1 <= figure.bbox.y1


def test_a_trend_is_drawn_before_and_after():
    depth = np.linspace(0, 1, NPIX)
    survey = Survey(np.rint(1e4 * (1 + depth)), np.ones(NPIX), templates={"$x_": depth}, mock=True)
    figure = plots.plot_trend(survey, "$x_", replace(BARE, selection=(1 + depth) / 1.5))
    (x, before), (_, after) = (each[0].get_data() for each in figure.axes[0].containers)
    np.testing.assert_allclose([before, after], [(1 + x) / 1.5, np.ones(10)], rtol=1e-4)
    assert to_png(figure) and {"MOCK", "$x_"} <= set(texts(figure))


def test_a_dipole_is_marked_at_its_galactic_position():
    place = SkyCoord(l=238, b=29, unit="deg", frame="galactic").icrs.cartesian.xyz.value
    draws = 0.01 * place + RANDOM.normal(0, 1e-3, (4000, 3))
    result = replace(BARE, frame="equatorial", coefficients={"dipole": draws})
    assert result.dipole.radius() == pytest.approx(np.degrees(0.1 * 1.51), rel=0.05)  # Rayleigh's 68%
    mark = next(line for line in plots.plot_dipole(result).axes[0].lines if line.get_marker() == "+")
    np.testing.assert_allclose(mark.get_xydata()[0], mollweide(np.array(238), np.array(29)), atol=0.01)


@pytest.mark.parametrize("text", ["a$_$b", "_mine", "$5", r"$\bad{$"])
def test_any_text_is_drawn_as_it_was_typed(text):
    bands = Bands(np.array([2, 8]), np.ones(1), np.ones((1, 1)), np.ones((1, 24)), np.ones((1, 64)))
    with_dipole = replace(BARE, coefficients={"dipole": RANDOM.normal(0.01, 1e-3, (50, 3))})
    for figure in (
        plots.plot_map(BARE.mean, title=text),
        plots.plot_map(BARE.mean, label=text),
        plots.plot_spectra({text: [1, 2, 3], "other": [3, 2, 1]}),
        plots.plot_bands(bands, np.ones(24), label=text),
        plots.plot_dipole(with_dipole, marks={text: (10, 20)}),
        plots.plot_calibration({text: Calibration(RANDOM.random(500))}),
    ):
        assert to_png(figure) and text in texts(figure)
    assert plots.plot_map(BARE.mean, title=r"$\delta_g$").axes[0].title.get_parse_math()


@pytest.mark.parametrize("result", [BARE, replace(BARE, std=np.ones(NPIX)), FULL])
def test_a_result_has_its_mask_outlined_and_no_empty_panel(result):
    figure = plots.plot_result(replace(result, observed=SURVEY.observed, frame="galactic"))
    assert all(ax.images or ax.lines for ax in figure.axes)
    (outline,) = figure.axes[0].collections
    edge = hp.pix2ang(8, 200, lonlat=True)[1]
    height = np.median(outline.get_paths()[0].vertices[:, 1])
    assert height == pytest.approx(mollweide(np.array(0), np.array(edge))[1], abs=0.06)


def test_a_result_can_start_with_its_counts_in_line_with_the_outlined_maps():
    figure = plots.plot_result(replace(FULL, observed=SURVEY.observed), survey=SURVEY)
    to_png(figure)
    counts, mean = figure.axes[:2]
    assert counts.get_title() == f"{SURVEY.counts.sum():,} galaxies" and "estimate" in mean.get_title()
    assert len(figure.axes) == 5 and counts.get_ylim() == mean.get_ylim()
    with pytest.raises(InputError, match="no room"):
        plots.plot_result(FULL, survey=SURVEY, axes=plots.panels(2, 2)[1])


def test_a_map_can_stay_in_its_own_frame():
    sky = np.zeros(12 * 64**2)
    sky[hp.ang2pix(64, 312, 31, lonlat=True)] = 1
    result = replace(BARE, mean=sky, draws=np.empty(0), selection=np.empty(0), frame="equatorial")
    figure = plots.plot_result(result, rotate=False)
    assert bright_spot(figure) == pytest.approx(mollweide(np.array(312), np.array(31)), abs=0.02)
    assert "Equatorial" in texts(figure) and "Galactic" not in texts(figure)
    close_up = plots.plot_map(sky, source=result, zoom=(312, 31, 20), rotate=False)
    assert (
        bright_spot(close_up) == pytest.approx((0, 0), abs=1) and "RA, Dec" in close_up.axes[0].get_xlabel()
    )


def test_a_long_name_keeps_the_edges_of_its_tomographic_bin():
    figure = plots.plot_result(replace(BARE, name="catalogue.fits, 0.1 ≤ redshift < 0.2"))
    assert figure.axes[0].get_title().startswith("…, 0.1 ≤ redshift < 0.2")


def test_a_close_up_has_the_colour_scale_of_what_it_shows():
    latitude = hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)[1]
    (bar,) = plots.plot_map(latitude, zoom=(0, 40, 20)).axes[0].child_axes
    assert bar.get_xlim() == pytest.approx((30, 50), abs=1.5)
