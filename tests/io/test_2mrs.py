"""The named catalogue 2MRS."""

import numpy as np
import pytest

from galdens import InputError, load_catalogue, load_survey
from galdens.course.depth import local_group_velocity
from galdens.frames import to_angles
from galdens.io.named import is_available, two_mrs

C = 299_792.458
# Two galaxies of a group towards the CMB's dipole, one opposite, one in the plane and one by the bulge.
ROWS = """# ID lat long cz Ks group groupSize latGroup longGroup czGroup
a\t48.0\t264.0\t2500\t9\t1\t2\t48.253\t264.021\t3000
b\t48.5\t264.0\t3500\t9\t1\t2\t48.253\t264.021\t3000
c\t-48.253\t84.021\t6000\t9\t0\t1\t-48.253\t84.021\t6000
d\t4.0\t100.0\t6000\t9\t0\t1\t4.0\t100.0\t6000
e\t-7.0\t340.0\t6000\t9\t0\t1\t-7.0\t340.0\t6000
"""


def test_groups_rest_frames_and_the_mask(monkeypatch, tmp_path):
    (tmp_path / "rows").write_text(ROWS)
    monkeypatch.setattr(two_mrs, "fetch", lambda name: tmp_path / "rows")
    catalogue = load_catalogue("2MRS")
    np.testing.assert_allclose(catalogue.lat, [48, 48.5, -48.253])
    np.testing.assert_allclose(C * catalogue.redshifts, [3374, 3374, 5623], atol=1)
    own = load_catalogue("2mrs", groups=False, rest_frame="heliocentric")
    np.testing.assert_allclose(C * own.redshifts, [2500, 3500, 6000])
    hidden = np.sin(np.radians(5)) * 5 / 6 + np.sin(np.radians(8)) / 6
    assert catalogue.binned(8).sky_fraction == pytest.approx(1 - hidden, abs=5e-4)
    assert "Huchra" in catalogue.notes[0] and not catalogue.mock


def test_the_suns_two_motions_give_the_local_groups():
    """CORAS has 620.5 km/s towards (271.9°, 29.6°)."""
    velocity = local_group_velocity()
    assert np.linalg.norm(velocity) == pytest.approx(620.5, abs=0.1)
    np.testing.assert_allclose(to_angles(velocity), [271.9, 29.6], atol=0.2)


def test_a_wrong_name_or_option_is_refused():
    with pytest.raises(InputError, match="choose from 2mrs"):
        load_catalogue("2mass")
    with pytest.raises(InputError, match="choose from cmb"):
        load_catalogue("2mrs", rest_frame="sun")
    with pytest.raises(InputError, match="use load_catalogue"):
        load_survey("2mrs")


@pytest.mark.skipif(not is_available("2mrs"), reason="GALDENS_DATA has no 2mrs_groups.dat")
def test_the_real_catalogue_has_coma_and_fills_its_mask():
    catalogue = load_catalogue("2mrs")
    assert 44_560 < len(catalogue) <= 44_572
    (shell,) = catalogue.shells([0.022, 0.026])
    assert shell.binned(16).counts.argmax() < 12  # the two rings at the north Galactic pole
