"""What a notebook saves and says: all files or none, their parameters, and messages without flags."""

import warnings

import pytest

import galdens
from galdens import InputError, plots
from galdens.course.captions import add_caption, parameter_note
from galdens.course.messages import plain_messages
from galdens.course.saving import saving_in
from galdens.plots.style import to_png

SURVEY = galdens.simulate.mock_survey(4, mean_count=50, rng=0).survey


def save(folder, text, overwrite=False):
    with saving_in(folder, overwrite) as scratch:
        for name in ("a.txt", "b.txt"):
            (scratch / name).write_text(text)


def test_a_save_says_where_it_went_and_never_mixes_two_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "new" / "run"
    save("new/run", "first")
    assert capsys.readouterr().out == f"Saved a.txt, b.txt in {folder}\n"

    (folder / "a.txt").unlink()
    with pytest.raises(InputError, match=r"already holds b\.txt"):
        save(folder, "second")
    with pytest.raises(TypeError):
        save(folder, None, overwrite=True)
    assert [path.read_text() for path in folder.iterdir()] == ["first"]
    assert capsys.readouterr().out == ""

    save(folder, "second", overwrite=True)
    assert [path.read_text() for path in folder.iterdir()] == ["second", "second"]


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, "M1 has the paper's parameters. N_iter = 6"),
        ({"prior_weight": 1e-3}, "NOT the paper's parameters: γ = 0.001 (the paper has 0.0001). "),
        ({"prior_weight": None}, "NOT the paper's parameters: γ = 0.0327249 (the paper has 0.0001). "),
        ({"relaxation": 1.5}, "θ = 1.5. The update of Σ is repaired, and not as printed."),
    ],
)
def test_the_note_names_what_differs_from_the_paper(changes, verdict):
    note = parameter_note(galdens.augment(SURVEY, **{"prior_weight": 1e-4} | changes, rng=7, workers=1))
    assert verdict in note and note.startswith("NOT") == ("prior_weight" in changes)
    assert note.endswith("2MASS-like (MOCK) at nside 4, seed 7.")


@pytest.mark.parametrize("method", [galdens.wiener_filter, galdens.inpaint_sparse])
def test_a_caption_keeps_its_text_and_fits_in_the_figure(method):
    figure, ax = plots.panels(width=3.4)
    note = parameter_note(method(SURVEY))
    assert "not the paper's M1" in note
    to_png(add_caption(figure, f"$\\broken{{$ {note * 3}"))
    box = figure.texts[0].get_window_extent()
    assert box.y0 > 0 and box.x1 < figure.bbox.x1 and box.y1 < ax.get_tightbbox().y0


@pytest.mark.parametrize(
    ("message", "plain"),
    [
        ("give --mask-frame, or --template.", "give `mask_frame`, or `templates`."),
        ("a template (--template, templates=)", "a template (`templates`)"),
        ("give --map-mask (mask=).", "give `mask`."),
        ("as theory= (--theory).", "as `theory`."),
        ("as --veto if they are holes", "as a further `mask` with `invert_mask` if they are holes"),
        ("cannot read my--file.csv", "cannot read my--file.csv"),
    ],
)
def test_flags_become_keywords(message, plain, capsys):
    with pytest.raises(InputError) as raised, plain_messages():
        warnings.warn(message, stacklevel=1)
        raise InputError(message)
    assert str(raised.value) == plain
    assert capsys.readouterr().out == f"Warning: {plain}\n"
