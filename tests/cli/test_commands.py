import inspect
import socket
import sys
import threading
import time

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import galdens
from galdens.cli import main, reconstruct
from galdens.methods.registry import METHODS

COUNTS = np.random.default_rng(0).poisson(20, 12 * 4**2)
QUICK = "reconstruct in.fits -o out.fits --workers 1 -p rounds 2 -p imputations 2"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds in.fits, and return its code, output and errors."""
    monkeypatch.chdir(tmp_path)
    hp.write_map("in.fits", COUNTS, coord="G", dtype=np.int32)

    def run(line, *more):
        return main([*line.split(), *map(str, more)]), *capsys.readouterr()

    return run


def test_the_command_gives_what_the_function_does(run, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)  # only a terminal gets a progress bar
    code, output, errors = run(f"{QUICK} --seed 3 -p prior_weight 1e-3 -p lmax none -p log-mean -1e-2 --plot")
    assert code == 0 and f"{COUNTS.sum():,} read" in output and "100%" in errors
    options = {"rounds": 2, "imputations": 2, "prior_weight": 1e-3, "log_mean": -0.01, "workers": 1}
    expected = galdens.augment(galdens.read_survey("in.fits"), rng=3, **options)
    result = galdens.read_result("out.fits")
    assert_array_equal(result.mean, expected.mean)
    assert (result.frame, result.parameters["seed"]) == ("galactic", 3)
    assert expected.summary() in output and "Seed: 3" in output and "--method posterior" in output
    with open("out.png", "rb") as figure:
        assert figure.read(4) == b"\x89PNG"


def test_false_is_false_and_a_seed_is_always_accepted(run):
    assert run("reconstruct in.fits -o out.fits --method sparse --seed 1 -p limit_variance false")[0] == 0
    assert galdens.read_result("out.fits").parameters["limit_variance"] is False
    assert set(reconstruct.METHOD_NAMES) == set(METHODS)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct absent.fits -o out.fits", "does not exist"),
        ("reconstruct in.fits", "required"),
        ("bands --mask in.fits in.fits", "Put INPUT first"),
        (f"{QUICK} --mocks 3", "See galdens reconstruct --help"),
        (f"{QUICK} --method wiener --edges 2 9", "--method posterior"),
        ("bands in.fits --sacc b.sacc --redshifts Z", "not a column"),
        ("reconstruct in.fits -o absent/out.fits", "folder does not exist"),
        ("reconstruct in.fits -o in.fits --overwrite", "same file"),
        ("reconstruct in.fits -o out.fits --method wiener --checkpoint state", "cannot use --checkpoint"),
        ("reconstruct in.fits -o out.fits --method sparse -p limit_variance no", "true or false"),
        (f"{QUICK} -p round 3", "choose from rounds"),
        (f"{QUICK} -p rng 3", "--seed"),
        (f"{QUICK} -p step fast", "step"),
        (f"{QUICK} --seed -1", "--seed"),
        (f"{QUICK} --nside 8", "--nside"),
        (f"{QUICK} --nside 99999999999", "--nside"),
        (f"{QUICK} --plot out.doc", ".png"),
        (f"{QUICK} --template a in.fits --template a in.fits", "twice"),
        (f"{QUICK} --randoms out.fits --overwrite", "same file"),
        (f"{QUICK} --checkpoint in.fits", "same file"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(run, tmp_path, line, message):
    code, _, errors = run(line)
    assert code == 2 and message in errors and len(errors.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["in.fits"]


def test_existing_output_is_refused_before_the_run(run, tmp_path):
    (tmp_path / "out.fits").write_text("earlier")
    code, output, errors = run(QUICK)
    assert (code, output) == (2, "") and "--overwrite" in errors
    assert run(f"{QUICK} --overwrite")[0] == 0


def test_ctrl_c_and_resuming(run, tmp_path, monkeypatch):
    from galdens.io.checkpoint import CheckpointFile

    def save_and_stop(self, state, save=CheckpointFile.save):
        save(self, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(CheckpointFile, "save", save_and_stop)
        assert run(f"{QUICK} --seed 1 --checkpoint state")[0] == 130
    assert {path.name for path in tmp_path.iterdir()} == {"in.fits", "state"}
    assert run(f"{QUICK} --seed 1 --checkpoint state")[0] == 0
    assert run(f"{QUICK.replace('out.fits', 'whole.fits')} --seed 1")[0] == 0
    assert_allclose(hp.read_map("out.fits"), hp.read_map("whole.fits"), atol=1e-6)


@pytest.mark.filterwarnings("default::galdens.DataWarning")
def test_inspect(run, tmp_path):
    (tmp_path / "a.csv").write_text("ra,dec\n10,20\n200,-30\n,\n15,\n")
    code, output, errors = run("inspect a.csv --nside 2")
    assert code == 0 and "3 read, 1 dropped" in output and "nside 2, equatorial" in output
    assert errors.startswith("galdens: warning: 1 of the 3 rows") and len(errors.splitlines()) == 1
    assert run("inspect a.csv --nside 2")[0] == run("inspect a.csv --nside 2 --no-plot")[0] == 0
    assert {path.name for path in tmp_path.glob("*.png")} == {"a_counts.png", "a_counts_2.png"}


def test_a_dask_scheduler(run):
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        assert run(f"{QUICK} --seed 1 --scheduler", cluster.scheduler_address)[0] == 0
        assert cluster.scheduler.n_tasks > 0
    assert run(f"{QUICK.replace('out.fits', 'local.fits')} --seed 1")[0] == 0
    assert_allclose(hp.read_map("out.fits"), hp.read_map("local.fits"), atol=1e-6)


@pytest.mark.filterwarnings("default::RuntimeWarning")
def test_a_cluster_with_no_workers_that_closes_in_mid_run(run):
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, **settings) as cluster:

        def close_once_it_has_tasks():
            while not cluster.scheduler.tasks:
                time.sleep(0.05)
            cluster.close()

        threading.Thread(target=close_once_it_has_tasks, daemon=True).start()
        code, _, errors = run(f"{QUICK} --scheduler", cluster.scheduler_address)
    assert code == 2 and "has no workers" in errors and "closed" in errors and "Traceback" not in errors


@pytest.mark.filterwarnings("default::galdens.DataWarning")
def test_weights_randoms_templates_and_several_inputs(run):
    rng = np.random.default_rng(1)
    for name, size in (("a", 200), ("b", 200), ("r", 3000), ("s", 3000)):
        columns = [rng.uniform(40, 90, size), rng.uniform(10, 40, size), rng.uniform(1, 2, size)]
        np.savetxt(name, np.transpose(columns), header="ra dec w")
    code, output, errors = run(
        "inspect a b --nside 4 --weights w --randoms r s --template 007 in.fits --no-plot"
    )
    assert code == 0 and "400 kept" in output and output.count("weights 'w'") == 4
    assert "Template '007'" in output and "rotated to equatorial" in output
    assert "footprint is small" in errors and len(errors.splitlines()) == 1


def test_every_keyword_of_the_reader_has_a_flag_and_help_lists_those_of_the_methods(run, capsys):
    with pytest.raises(SystemExit):
        run("reconstruct --help")
    text = capsys.readouterr().out
    for name in set(inspect.signature(galdens.read_survey).parameters) - {"source", "path", "templates"}:
        assert f"--{name.replace('_', '-')} " in text
    assert "imputations=10" in text and "galdens reconstruct counts.fits" in text


def test_a_scheduler_that_is_not_there(run, monkeypatch):
    pytest.importorskip("distributed")
    from galdens.cli.cluster import cluster_executor

    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with (
            pytest.raises(galdens.InputError, match="no Dask scheduler"),
            cluster_executor(address, timeout=0.2),
        ):
            pass
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "needs Dask" in run(f"{QUICK} --scheduler {address}")[2]


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_AS")
def test_absurd_headers_are_refused_under_a_memory_cap(tmp_path, run_python):
    import gzip

    def claim(name, **cards):
        header = fits.BinTableHDU.from_columns([fits.Column("PIXEL", "K"), fits.Column("T", "D")]).header
        header.update({"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NAXIS2": 1} | cards)
        content = (fits.PrimaryHDU().header.tostring() + header.tostring()).encode() + bytes(2880)
        (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)

    claim("rows.fits", NSIDE=8192, NAXIS2=12 * 8192**2)
    claim("rows.fits.gz", NSIDE=2**20, NAXIS2=12 * 2**40)
    claim("nside.fits", NSIDE=2**29)
    claim("run.fits", NSIDE=4096)
    with open(tmp_path / "shape.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (12 * 2**40,)}
        )
    code = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)\n"
        "from galdens.cli import main\n"
        "print(*(main(['reconstruct', path, '-o', path + '.out']) for path in sys.argv[1:]))"
    )
    finished = run_python(code, *tmp_path.iterdir())
    assert finished.stdout.split() == ["2"] * 5
    assert ["--nside" in line and "fit in memory" not in line for line in finished.stderr.splitlines()] == [
        True
    ] * 5


def test_help_loads_no_large_library(run_python):
    code = "import sys, galdens.cli\ntry: galdens.cli.main(['--version'])\nfinally: print(*sys.modules)"
    words = run_python(code).stdout.split()
    assert words[:2] == ["galdens", galdens.__version__]
    assert not {"numpy", "astropy", "matplotlib", "papermill"} & set(words)


@pytest.mark.filterwarnings("ignore::galdens.ConvergenceWarning")
@pytest.mark.parametrize(
    "method",
    [
        "augment -p imputations 2 -p rounds 3",
        "posterior -p chains 2 -p warmup 20 -p samples 10 -p draws 4",
        "sparse",
        "wiener",
    ],
)
def test_virgo_and_perseus_stand_out_in_2mrs(run, real_file, method):
    line = f"reconstruct --nside 32 --latitude-cut 8 --seed 0 --workers 1 -o out.fits --method {method}"
    assert run(line, real_file("2mrs.csv.gz"))[0] == 0
    mean = galdens.read_result("out.fits").mean
    for cluster in ((283.8, 74.5), (150.6, -13.3)):
        assert mean[hp.ang2pix(32, *cluster, lonlat=True)] > np.quantile(mean, 0.99)


SHORT = "--seed 0 -p chains 1 -p samples 8"


def test_templates_a_dipole_and_band_powers(run):
    import sacc

    height = hp.pix2vec(8, np.arange(768))[2]
    hp.write_map("tilted.fits", np.random.default_rng(0).poisson(200 * np.exp(-0.3 * abs(height))), coord="G")
    hp.write_map("depth.fits", abs(height), coord="G", dtype=float)
    code, output, errors = run("inspect tilted.fits --no-plot")
    assert code == 0 and "Null tests: galactic_latitude" in output and "--template" in errors
    with open("nz.csv", "w") as file:
        file.write("z,dndz\n0.0,0\n0.1,2\n0.2,1\n")
    line = f"reconstruct tilted.fits -o out.fits --template 007 depth.fits --dipole --sacc b.sacc {SHORT}"
    line += " --edges 2 9 17"
    assert run(f"{line} --method wiener")[0] == run(f"{line} --redshifts in.fits")[0] == 2
    code, output, _ = run(f"{line} --redshifts nz.csv --plot")
    result, data = galdens.read_result("out.fits"), sacc.Sacc.load_fits("b.sacc")
    assert code == 0 and "007: -0." in output and str(result.dipole) in output
    assert list(result.bands.edges) == [2, 9, 17]
    assert_allclose(data.mean * data.get_tag("window_sum"), result.bands.mean)
    assert_array_equal(data.tracers["galaxies_0"].nz, [0, 2, 1])


def test_each_tracer_gets_its_redshifts(run):
    import sacc

    hp.write_map("other.fits", np.random.default_rng(1).poisson(20, COUNTS.size), coord="G")
    Table({"z": [0.1, 0.2, 0.3], "a": [1, 0, 0], "b": [0, 1, 0], "c": [0, 0, 1]}).write("nz.fits")
    line = f"joint in.fits other.fits -o out.fits --sacc b.hdf5 --sacc-data-type cl_00 --overwrite {SHORT}"
    code, output, errors = run(f"{line} --redshifts nz.fits")
    assert (code, output) == (2, "") and "'a', 'b', 'c'" in errors
    for files in ("--redshifts nz.fits", "--redshifts nz.fits --redshifts nz.fits"):
        code, output, _ = run(f"{line} {files} --redshifts-column c --redshifts-column a")
        data = sacc.Sacc.load("b.hdf5")
        assert code == 0 and "'c' of nz.fits, with a mean redshift of 0.3" in output
        assert [list(tracer.nz) for tracer in data.tracers.values()] == [[0, 0, 1], [1, 0, 0]]
        assert data.get_data_types() == ["cl_00"]


def test_joint_takes_several_inputs_or_shells(run):
    rng = np.random.default_rng(1)
    hp.write_map("other.fits", rng.poisson(20, COUNTS.size), coord="G")
    for name, cut in (("a", 150), ("b", 192)):
        hp.write_map(f"{name}.fits", np.arange(192) < cut, coord="G", dtype=float)
    assert run(f"joint in.fits other.fits --mask a.fits b.fits -o out.fits --plot {SHORT}")[0] == 0
    first, second = galdens.read_result("out.fits")
    assert first.mean_count == pytest.approx(20, rel=0.1) and second.bands is not None
    for line, cause in (
        ("in.fits", "several"),
        ("in.fits in.fits", "same galaxies"),
        ("in.fits --shells Z 0 x", "numbers"),
    ):
        code, _, errors = run(f"joint {line} -o new.fits")
        assert code == 2 and cause in errors
    columns = (
        rng.uniform(0, 360, 9000),
        np.degrees(np.arcsin(rng.uniform(-1, 1, 9000))),
        rng.uniform(0, 0.3, 9000),
    )
    np.savetxt("cat.csv", np.transpose(columns), delimiter=",", header="ra,dec,z", comments="")
    assert run(f"joint cat.csv --nside 4 --shells z 0 0.1 0.3 -o shells.fits {SHORT}")[0] == 0
    near, far = galdens.read_result("shells.fits")
    assert far.mean_count / near.mean_count == pytest.approx(2, rel=0.1)


def test_many_reports_a_bad_file_and_keeps_the_rest(run):
    code, output, _ = run(
        "many in.fits absent.fits --method wiener -p edges [2,5,9] --workers 1 -o bands.ecsv"
    )
    assert code == 1 and "absent.fits: failed" in output
    assert list(Table.read("bands.ecsv")["high"]) == [5, 9, 0]


@pytest.mark.parametrize(
    "command", ["reconstruct", "inspect", "joint", "bands", "many", "reproduce", "sweep", "notebooks"]
)
def test_every_command_has_an_example_in_its_help(run, capsys, command):
    with pytest.raises(SystemExit):
        run(f"{command} --help")
    assert f"\n  galdens {command} " in capsys.readouterr().out


@pytest.mark.filterwarnings("default::galdens.DataWarning")
def test_redshift_distributions_in_another_order_than_the_shells(run):
    Table({"z": [0.1, 0.2, 0.3], "far": [0, 0, 1], "near": [1, 0, 0]}).write("nz.csv")
    line = "joint absent.csv --shells Z 0 0.2 0.4 -o out.fits --sacc b.sacc --redshifts nz.csv"
    assert "order them with --redshifts-column" in run(line)[2]
    assert "order them" not in run(f"{line} --redshifts-column near --redshifts-column far")[2]


@pytest.mark.filterwarnings("default::galdens.DataWarning")
def test_the_whole_catalogues_redshift_distribution_for_one_of_its_bins(run):
    Table({"z": np.linspace(0, 0.5, 11), "dndz": np.ones(11)}).write("nz.csv")
    line = "bands absent.csv --sacc b.sacc --redshifts nz.csv --shells"
    assert "only 24% of" in run(f"{line} Z 0.1 0.22")[2]
    assert "warning" not in run(f"{line} Z 0.02 0.48")[2] + run(f"{line} MAG 17 21")[2]


def test_a_rotated_figure_says_so(run, tmp_path):
    hp.write_map("equ.fits", COUNTS, coord="C", dtype=np.int32)
    assert "equatorial maps in Galactic" in run("inspect equ.fits -o rotated.png")[1]
    assert "in Galactic" not in run("inspect equ.fits -o own.png --plot-frame survey")[1]
    assert "in Galactic" not in run("inspect in.fits -o galactic.png")[1]
    assert (tmp_path / "rotated.png").read_bytes() != (tmp_path / "own.png").read_bytes()
