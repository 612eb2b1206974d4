"""`galdens bands`: the auto- and cross-spectra of surveys and outside maps, with no MCMC."""

import argparse
import os
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from galdens.cli.inputs import count_samples, input_files, read_points_or_maps, read_samples
from galdens.cli.outputs import Saving, check_distinct, say
from galdens.cli.reconstruct import add_command
from galdens.cli.running import add_run_options, run_keywords, running
from galdens.cli.sacc import add_sacc_options, read_distributions, redshift_files, write_sacc_file
from galdens.errors import InputError
from galdens.io.atomic import atomic_path, check_writable

if TYPE_CHECKING:
    from astropy.table import Table

    from galdens.skymap import SkyMap
    from galdens.spectra.bands import Bands

_EXAMPLES = """examples:
  galdens bands counts.fits --mask mask.fits --edges 2 10 20 40 65 -o bands.ecsv
  galdens bands counts.fits --mask mask.fits --frame galactic --map kappa planck-lensing
  galdens bands galaxies.fits --randoms randoms.fits --shells Z 0.2 0.4 0.6 \\
      --map kappa kappa.fits --map-mask kappa_mask.fits --map-frame galactic \\
      --map-quantity cmb_convergence --sacc bands.sacc --redshifts dndz.txt"""

# Each is a keyword of `read_map`, with its flag's metavar and help.
_MAP_OPTIONS = {
    "mask": ("FILE", "its mask; default: its file's own. With one map, repeat it for several masks"),
    "mask_power": ("P", "the power of its mask that it holds: 2 for ACT's kappa; default: 0"),
    "frame": ("F", "galactic, equatorial or ecliptic; needed unless its file says"),
    "quantity": ("Q", "cmb_convergence or cmb_temperature, for the SACC file; default: generic"),
    "beam": ("BEAM", "a Gaussian beam's FWHM in arcminutes, or a table of B_l"),
    "pixel_window": ("yes|no", "no, if it was synthesised at the pixels' centres; default: yes"),
    "unit": ("UNIT", "for the SACC file; default: what its file says"),
    "column": ("NAME", "its column, if its file has several"),
    "ordering": ("O", "ring or nested, if its file does not say"),
    "hdu": ("HDU", "its FITS extension, or its path in an HDF5 file"),
    "mask_column": ("NAME", "as --map-column, for its mask"),
    "mask_frame": ("F", "its mask's frame, if that differs and its file does not say"),
    "mask_ordering": ("O", "as --map-ordering, for its mask"),
    "mask_hdu": ("HDU", "as --map-hdu, for its mask"),
}
_DEFAULT = "default"  # in the place of one map's value, where the others need one


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    """Add `bands`."""
    summary = "measure the bandpowers of catalogues or count maps, and their cross-spectra with outside maps"
    parser = add_command(subparsers, "bands", summary, _bands, _EXAMPLES, several=True)

    text = f"Give each --map-... option once for all files, or once for each; '{_DEFAULT}' skips one."
    add = parser.add_argument_group("outside maps", text).add_argument
    text = "a map to cross-correlate: a file, planck-lensing or planck-temperature; may be repeated"
    add("--map", nargs=2, action="append", default=[], metavar=("NAME", "FILE"), help=text)
    for option, (metavar, text) in _MAP_OPTIONS.items():
        add(_flag(option), action="append", default=[], metavar=metavar, help=text)

    add = add_run_options(parser, checkpoint=False, scheduler=False).add_argument
    text = "the bands' edges; default: bands that grow by 40%%, from 2 to 2*nside, or to 512 at most"
    add("--edges", nargs="+", type=int, metavar="ELL", help=text)
    add("--dipole", action="store_true", help="deproject a dipole from each survey")
    add(
        "--mocks",
        type=int,
        metavar="N",
        help="the mocks behind the covariance; default: 56 to 400, by resolution; 0: the Gaussian formula",
    )
    text = "a table of the spectra whose covariance is wanted: ell, and columns such as cl_0_0 and cl_0_1"
    add("--theory", metavar="FILE", help=text)
    add("--jackknife", type=int, metavar="N", help="take the covariance from N regions of the data")

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="OUT.ecsv", help="a table of the bandpowers and their covariance")
    add("--overwrite", action="store_true", help="replace existing output")
    add_sacc_options(parser)


def _bands(arguments: argparse.Namespace) -> None:
    from galdens.io.theory_tables import read_theory
    from galdens.runtime.seeds import seed_of
    from galdens.spectra.estimate import measure_bands
    from galdens.spectra.tracers import check_count, check_size
    from galdens.sphere.pixels import MAX_NSIDE

    for option in ("edges", "mocks", "jackknife", "dipole"):
        value = getattr(arguments, option)
        if value is not None and value is not False:
            arguments.parameter = [*arguments.parameter, (option, str(value))]
    keywords = run_keywords(arguments, measure_bands, "bands")
    keywords["rng"] = seed_of(keywords.get("rng"))

    samples = count_samples(arguments)
    read = [*input_files(arguments), *redshift_files(arguments), *_map_files(arguments)]
    if arguments.theory is not None:
        read.append(("theory", arguments.theory))
    check_distinct(read, output=arguments.output, sacc=arguments.sacc)
    for path in (arguments.output, arguments.sacc):
        if path is not None:
            check_writable(path, arguments.overwrite)
    check_count(samples, len(arguments.map), 1)
    if arguments.theory is not None:
        keywords["theory"] = read_theory(arguments.theory)
    if arguments.nside is not None and 0 < arguments.nside <= MAX_NSIDE:  # the reader refuses any other
        check_size(arguments.nside, samples, len(arguments.map), workers=arguments.workers)
    distributions = read_distributions(arguments, samples)

    maps = _read_maps(arguments, samples)
    galaxies = read_samples(arguments) if arguments.nside is not None else read_points_or_maps(arguments)
    with running(arguments, "mocks") as services:
        bands = measure_bands([*galaxies, *maps], **keywords, **services)
    with Saving(arguments.overwrite) as saving:
        if arguments.output is not None:
            saving.save(arguments.output, partial(_write_table, _table(bands, keywords["rng"])))
        if arguments.sacc is not None:
            write_sacc_file(arguments, bands, distributions, saving)
        _report(bands)
        if keywords.get("mocks") != 0 and keywords.get("jackknife") is None:
            say(f"The covariance's seed was {keywords['rng']}.")


def _write_table(table: "Table", path: str, *, overwrite: bool) -> None:
    with atomic_path(path, overwrite) as temporary:
        table.write(temporary, format="ascii.ecsv")


def _flag(option: str) -> str:
    return f"--map-{option.replace('_', '-')}"


def _map_files(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    """The role and the path of everything that may be a file of an outside map."""
    paths = [*(path for _, path in arguments.map), *arguments.map_mask, *arguments.map_beam]
    return [("map", path) for path in paths]


def _read_maps(arguments: argparse.Namespace, samples: int) -> list["SkyMap"]:
    """Read each --map, and print what was understood."""
    from dataclasses import replace

    from galdens.io.named import planck
    from galdens.io.read.outside_maps import read_map

    names = [name for name, _ in arguments.map]
    if len(set(names)) < len(names):
        raise InputError("two --map have the same name: give each a name of its own.")
    for name in set(names).intersection(_galaxy_names(samples)):
        raise InputError(f"--map {name} has the name of a survey's tracer: give the map another.")
    files = [name for name, path in arguments.map if path not in planck.FILES or os.path.exists(path)]
    options = dict(zip(files, _map_options(arguments, len(files)), strict=True))
    maps = []
    for name, path in arguments.map:
        if name in options:
            maps.append(read_map(path, name=name, **options[name]))
        else:
            maps.append(replace(planck.load_map(path), name=name))
        say(f"Map: {maps[-1]}")
    return maps


def _map_options(arguments: argparse.Namespace, files: int) -> list[dict[str, Any]]:
    """The keywords of `read_map` for each of so many files."""
    keywords: list[dict[str, Any]] = [{} for _ in range(files)]
    for option in _MAP_OPTIONS:
        texts = getattr(arguments, f"map_{option}")
        if not texts:
            continue
        if files == 0:
            raise InputError(f"{_flag(option)} does not apply, as no --map names a file: drop it.")
        if option == "mask" and files == 1 and len(texts) > 1:
            keywords[0][option] = texts
            continue
        if len(texts) not in (1, files):
            raise InputError(
                f"{_flag(option)} is given {len(texts)} times: give it once, or once for each file."
            )
        for own, text in zip(keywords, texts * (files // len(texts)), strict=True):
            if text != _DEFAULT:
                own[option] = _map_value(option, text)
    return keywords


def _map_value(option: str, text: str) -> Any:
    if option == "pixel_window":
        if text.lower() not in ("yes", "no", "true", "false"):
            raise InputError(f"--map-pixel-window is {text!r}: give yes or no.")
        return text.lower() in ("yes", "true")
    if option in ("beam", "mask_power"):
        with suppress(ValueError):  # any other beam is a file
            return float(text)
    return text


def _galaxy_names(samples: int) -> list[str]:
    return [f"galaxies_{i}" for i in range(samples)]


def _tracer_names(bands: "Bands") -> list[str]:
    return [*_galaxy_names(bands.samples), *(each.name for each in bands.maps)]


def _report(bands: "Bands") -> None:
    """Print each spectrum, and how far each cross-spectrum is from none."""
    import numpy as np
    from scipy.special import chdtrc

    names = _tracer_names(bands)
    for i, j in bands.pairs:
        part = bands.of(i, j)
        say(f"{names[i]} × {names[j]}")
        for low, high, power, error in zip(part.edges, part.edges[1:], part.mean, part.std, strict=False):
            say(f"  ℓ = {f'{low}-{high - 1}':>9}  {power:10.3e} ± {error:.2e}")
        if i != j:
            chi2 = part.mean @ np.linalg.solve(part.covariance, part.mean)
            count = len(part.mean)
            chance = chdtrc(count, chi2)
            say(f"  Against no correlation, χ² is {chi2:.1f} for {count} bands (p = {chance:.2g}).")


def _table(bands: "Bands", seed: int) -> "Table":
    """A row for each bandpower, whose "covariance" is its row of that matrix."""
    import numpy as np
    from astropy.table import Table

    band = np.concatenate([np.arange(length) for length in bands.lengths])
    first, second = np.array(_tracer_names(bands))[np.repeat(bands.pairs, bands.lengths, axis=0).T]
    columns = {
        "tracer_1": first,
        "tracer_2": second,
        "low": bands.edges[band],
        "high": bands.edges[band + 1],
        "ell": bands.ell[band],
        "power": bands.mean,
        "error": bands.std,
        "covariance": bands.covariance,
    }
    return Table(columns, meta={"seed": seed, "mock": bands.mock})
