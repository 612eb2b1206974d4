import warnings

import numpy as np
import pytest
from astropy.io import fits

from galdens import DataWarning, InputError


@pytest.fixture(autouse=True)
def unexpected_warnings_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        yield


@pytest.fixture
def refused():
    """Assert that a call raises an InputError of one line that matches a pattern."""

    def check(pattern, function, *arguments, **options):
        with pytest.raises(InputError, match=pattern) as caught:
            function(*arguments, **options)
        assert "\n" not in str(caught.value)

    return check


@pytest.fixture
def write_map(tmp_path):
    """Write columns as HEALPix FITS. A card set to None is left out."""

    def write(columns, name="map.fits", **cards):
        columns = columns if isinstance(columns, dict) else {"T": columns}
        table = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns)))
        nside = round((next(iter(columns.values())).size / 12) ** 0.5)
        cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside} | cards
        table.header.update({key: value for key, value in cards.items() if value is not None})
        table.writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return write
