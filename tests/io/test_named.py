import gzip
import hashlib
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from numpy.testing import assert_array_equal

from galdens import DataWarning, load_survey
from galdens.io.named import downloads, dust_map, is_available, xsc

DUST = "sfd_ebv_n64_gal.fits"
ROWS = 400
rng = np.random.default_rng(0)
SKY = SkyCoord(rng.uniform(0, 360, ROWS), np.sort(rng.uniform(-89, 89, ROWS)), unit="deg")
GLON, GLAT = SKY.galactic.l.deg, SKY.galactic.b.deg
K20 = np.where(np.arange(ROWS) % 50 == 0, np.nan, rng.uniform(11.9, 14.3, ROWS).round(3))
FLAG, USE = rng.choice(list("000azZ"), ROWS), rng.choice([1, 1, 1, 0], ROWS)
REDDENING = rng.uniform(0, 0.2, 12 * 8**2)


def archive_file(part):
    """Rows as in the archive's bulk files: 389 fields between bars, no header, and \\N for null."""
    lines = []
    for row in np.flatnonzero(part):
        fields = ["\\N"] * 389
        fields[:4] = "2451000.5", "00000000+0000000 ", f"{SKY.ra.deg[row]:.6f}", f"{SKY.dec.deg[row]:.6f}"
        fields[6:8] = f"{GLON[row]:.3f}", f"{GLAT[row]:.3f}"
        fields[16], fields[67], fields[351] = str(K20[row]).replace("nan", "\\N"), FLAG[row], str(USE[row])
        lines.append("|".join(fields) + "\n")
    return gzip.compress("".join(lines).encode())


def expected(nside, faintest=14):
    dimming = 0.367 * REDDENING[hp.ang2pix(8, GLON, GLAT, lonlat=True)]
    kept = (K20 - dimming > 12) & (K20 - dimming < faintest) & (dimming <= 0.05) & (USE == 1)
    kept &= (FLAG != "a") & (FLAG != "z")
    return np.bincount(hp.ang2pix(nside, GLON[kept], GLAT[kept], lonlat=True), minlength=12 * nside**2)


class Served(dict):
    """A server's files, the share at which its next answers break, and the bytes of each answer."""

    def __init__(self, files):
        super().__init__(files)
        self.ranges, self.cuts, self.sent = True, [], []


@pytest.fixture
def served(monkeypatch, tmp_path, write_map):
    """The files of a server on localhost, at which the registry points. The data folder is tmp_path/data."""
    south = SKY.dec.deg < 0
    files = Served({"xsc_aaa.gz": archive_file(south), "xsc_baa.gz": archive_file(~south)})
    files[DUST] = write_map(REDDENING).read_bytes()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path[1:] not in files:
                return self.send_error(404)
            start = int(self.headers.get("Range", "bytes=0-")[6:-1]) * files.ranges
            rest = files[self.path[1:]][start:]
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(rest)))
            self.end_headers()
            files.sent.append(
                self.wfile.write(rest[: int(files.cuts.pop() * len(rest))] if files.cuts else rest)
            )

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        registry = {
            name: {"url": f"http://127.0.0.1:{server.server_port}/{name}"} for name in downloads.registry()
        }
        registry[DUST]["sha256"] = hashlib.sha256(files[DUST]).hexdigest()
        monkeypatch.setattr(downloads, "registry", lambda: registry)
        monkeypatch.setattr("galdens.dust.registry", lambda: registry)
        monkeypatch.setattr(downloads, "_PAUSES", (0, 0))
        monkeypatch.setattr(xsc, "_ROWS", ROWS)
        monkeypatch.setenv("GALDENS_DATA", str(tmp_path / "data"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield files
        server.shutdown()


def test_the_xsc_is_downloaded_cut_and_cached(served, tmp_path):
    assert not is_available("2mass-xsc") and not (tmp_path / "data").exists()
    survey = load_survey("2mass-xsc", 16)
    assert survey.frame == "galactic"
    assert_array_equal(survey.counts, expected(16))
    assert_array_equal(survey.completeness, hp.ud_grade(1.0 * (0.367 * REDDENING <= 0.05), 16))
    served.clear()
    assert_array_equal(
        load_survey("2mass-xsc", 12, magnitude_range=(12, 13)).counts.sum(), expected(8, 13).sum()
    )
    for path in (tmp_path / "data").glob("xsc_?aa.gz"):
        path.unlink()
    assert is_available("2mass-xsc")
    assert_array_equal(load_survey("2mass-xsc", 4).counts, expected(4))


def test_the_users_own_copies(served, tmp_path, refused):
    south, north = tmp_path / "south", tmp_path / "north"
    south.write_bytes(gzip.decompress(served.pop("xsc_aaa.gz")))
    north.write_bytes(served.pop("xsc_baa.gz"))
    refused("same hemisphere", load_survey, "2mass-xsc", 8, files=[south, south])
    assert_array_equal(load_survey("2mass-xsc", 8, files=[south, north]).counts, expected(8))
    next((tmp_path / "data").glob("*.npz")).write_bytes(b"damaged")
    assert_array_equal(load_survey("2mass-xsc", 8, files=[south, north]).counts, expected(8))
    lines = south.read_text().splitlines(keepends=True)
    south.write_text("".join(lines[:-10]))
    with pytest.warns(DataWarning, match="390 sources"):
        load_survey("2mass-xsc", 8, files=[south, north])
    south.write_text("".join(line.replace("|", "|0|", 1).replace("|\\N\n", "\n") for line in lines))
    refused("corrupt", load_survey, "2mass-xsc", 8, files=[south, north])


@pytest.mark.parametrize("name", [DUST, "xsc_baa.gz"])
@pytest.mark.parametrize("fault", ["absent", "truncated", "a web page"])
def test_a_failed_download_leaves_nothing_to_trust(served, tmp_path, refused, name, fault):
    whole = served.pop(name)
    if fault != "absent":
        served[name] = whole[:-50] if fault == "truncated" else b"<html>Down for maintenance</html>"
    refused("HTTP 404" if fault == "absent" else "download .* corrupt", load_survey, "2mass-xsc", 8)
    assert {path.name for path in (tmp_path / "data").iterdir()} <= {DUST, "xsc_aaa.gz"} - {name}
    served[name] = whole
    assert_array_equal(load_survey("2mass-xsc", 8).counts, expected(8))


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("later", [False, True])
def test_a_download_that_breaks_goes_on(served, refused, ranges, later):
    served[DUST] = content = np.random.default_rng(1).bytes(2**20)
    downloads.registry()[DUST]["sha256"] = hashlib.sha256(content).hexdigest()
    served.ranges, served.cuts = ranges, [0, 0, 0.95] if later and ranges else [0.95] * (3 if later else 1)
    if later:
        refused("could not download", downloads.fetch, DUST)
    assert downloads.fetch(DUST).read_bytes() == content
    assert not ranges or sum(served.sent) < 1.02 * len(content)


def test_runs_side_by_side_download_once(served):
    with ThreadPoolExecutor(3) as pool:
        assert {path.read_bytes() for path in pool.map(downloads.fetch, [DUST] * 3)} == {served[DUST]}
    assert len(served.sent) == 1


def test_the_dust_map_is_never_downloaded(served):
    assert dust_map(8, "galactic") is None and not served.sent
    downloads.fetch(DUST)
    assert_array_equal(dust_map(8, "galactic"), REDDENING)


def test_a_corrupt_file_in_the_data_folder(served, tmp_path, refused):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / DUST).write_bytes(served[DUST][:-1])
    refused("corrupt.*delete it", load_survey, "2mass-xsc")


def test_bad_requests(served, refused):
    assert not is_available("2mpz")
    refused("could not download", load_survey, "2mpz")
    refused("choose from 2mpz", load_survey, "sdss")
    refused("--nside", load_survey, "2mpz", 1024)
    refused("no option 'files'", load_survey, "2mpz", files=[])
    refused("magnitude_range", load_survey, "2mass-xsc", magnitude_range=(14, 12))
