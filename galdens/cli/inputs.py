"""The flags that say how to read surveys, and the reading, for every command that has an INPUT."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from galdens.cli.outputs import say
from galdens.errors import InputError, warn

if TYPE_CHECKING:
    from galdens.catalogue import Catalogue
    from galdens.survey import Survey

_Sample = TypeVar("_Sample", bound="Survey | Catalogue")


def _flag(metavar: str | tuple[str, ...], text: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": text, **settings}


def _switch(text: str) -> dict[str, Any]:
    return {"action": "store_true", "help": text}


# Each of these goes as it is to the keyword of `read_survey` that has its name.
_PLAIN_OPTIONS = {
    "nside": _flag(
        "N",
        "the HEALPix resolution; a catalogue needs it, except for bandpowers",
        type=int,
    ),
    "latitude_cut": _flag("DEG", "mask Galactic latitudes |b| below this", type=float),
    "trim": _switch("mask the regions that the counts show to be unobserved"),
    "frame": _flag("F", "galactic, equatorial or ecliptic: a map's frame, or a catalogue's binning"),
    "columns": _flag(("LON", "LAT"), "a catalogue's position (no header: col1 col2)", nargs=2),
    "unit": _flag("U", "deg, rad or hour: the unit of a catalogue's position"),
    "ordering": _flag("O", "ring or nested, if the map's file does not say"),
    "invert_mask": _switch("in the mask, 0 is good, and 1 or any bit flag is bad"),
    "already_masked": _switch("the count map lacks what the mask hides"),
    "mask_frame": _flag("F", "the frame of the masks whose files do not say"),
    "mask_column": _flag("NAME", "as --column, for the masks"),
    "mask_ordering": _flag("O", "as --ordering, for the masks"),
    "mask_hdu": _flag("HDU", "as --hdu, for the masks"),
    "mask_nside": _flag("N", "the resolution of a list of pixels that does not say", type=int),
    "template_frame": _flag("F", "the frame of the templates whose files do not say"),
    "template_ordering": _flag("O", "as --ordering, for the templates"),
}
# A command of several tracers takes these once for all, or once for each INPUT.
_OPTIONS_OF_EACH = {
    "column": _flag("NAME", "the column of a count map that has several"),
    "hdu": _flag("HDU", "the FITS extension, by number or name, or the path in an HDF5 file"),
    "randoms_hdu": _flag("HDU", "as --hdu, for the randoms"),
}
# The table of `galdens many` records its keywords. These are left out unless set, so older tables resume.
_ONLY_IF_SET = ("multiplicity", "where", "trim", "randoms_hdu")


def add_input_options(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    """Add INPUT, and the flags of `read_survey`. With `several`, each INPUT is a tracer of its own."""
    text = "a HEALPix count map, a catalogue, or a folder of Parquet parts"
    parser.add_argument("input", nargs="+", metavar="INPUT", help=text)
    add = parser.add_argument_group("reading the input").add_argument

    mask = "HEALPix or HealSparse map (0 masked, 1 observed), MOC, or list of pixels; repeat it to intersect"
    randoms = "random points that fill the footprint"
    if several:
        mask += ". Each --mask names one file for all, or one for each INPUT"
        randoms += ": one file for all, one for each INPUT, or a --randoms with its files for each INPUT"
    add("--mask", **_flag("FILE", mask, nargs="+" if several else 1, action="append", default=[]))
    text = "a further mask that marks the bad sky, such as holes around stars; may be repeated"
    add("--veto", **_flag("FILE", text, action="append", default=[]))
    add("--randoms", **_flag("FILE", randoms, nargs="+", action="append", default=[]))
    text = "a catalogue's weights that correct its selection (not FKP); repeat it to multiply"
    add("--weights", **_flag("COLUMN", text, action="append", default=[]))
    text = "integer weights that stand for lost neighbours, as BOSS's WEIGHT_CP; may be repeated"
    add("--multiplicity", **_flag("COLUMN", text, action="append", default=[]))
    text = "keep the rows with LOW <= value < HIGH, where inf is open, or COLUMN = VALUE; may be repeated"
    add("--where", **_flag(("COLUMN", "LOW", "HIGH"), text, nargs=3, action="append", default=[]))
    text = "a map of imaging systematics, such as dust, stars or depth; may be repeated"
    add("--template", **_flag(("NAME", "FILE"), text, nargs=2, action="append", default=[]))
    if several:
        text = "cut one catalogue into tomographic bins, at these edges of its column of redshifts"
        add("--shells", **_flag(("COLUMN", "EDGE"), text, nargs="+"))

    for option, settings in _PLAIN_OPTIONS.items():
        add(_spelling(option), **settings)
    for option, settings in _OPTIONS_OF_EACH.items():
        if several:
            settings = settings | {"action": "append", "help": f"{settings['help']}; once, or for each INPUT"}
        add(_spelling(option), **settings)


def add_one_shell_option(parser: argparse.ArgumentParser) -> None:
    """Add --shells to a command of one survey, which then reads one tomographic bin."""
    text = "read one tomographic bin: a column of redshifts, and its two edges"
    parser.add_argument("--shells", **_flag(("COLUMN", "EDGE"), text, nargs="+"))


def input_files(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    """The role and the path of every file that is read."""
    return [
        *(("input", path) for path in arguments.input),
        *(("mask", path) for path in [*_joined(arguments.mask), *arguments.veto]),
        *(("randoms", path) for path in _joined(arguments.randoms)),
        *(("template", path) for _, path in arguments.template),
    ]


def reader_options(arguments: argparse.Namespace, number: int = 0, inputs: int = 1) -> dict[str, Any]:
    """The keywords for `read_survey` or `read_shells`, for one of so many inputs that are read apart."""
    options = {option: getattr(arguments, option) for option in _PLAIN_OPTIONS}
    for option in _OPTIONS_OF_EACH:
        options[option] = _value_of_input(option, getattr(arguments, option), number, inputs)

    masks = _masks_of_input(arguments.mask, number, inputs)
    options["mask"] = _one_or_list([*masks, *arguments.veto])
    if arguments.veto and not (arguments.invert_mask and len(masks) > 1):  # which the reader refuses
        options["invert_mask"] = [arguments.invert_mask] * len(masks) + [True] * len(arguments.veto)
    options["randoms"] = _randoms_of_input(arguments.randoms, number, inputs) or None
    options["weights"] = _one_or_list(arguments.weights)
    options["multiplicity"] = _one_or_list(arguments.multiplicity)

    _refuse_repeats("--where", [column for column, *_ in arguments.where], "give it one pair of limits")
    options["where"] = {column: _limits_or_value(*texts) for column, *texts in arguments.where}
    _refuse_repeats("--template", [name for name, _ in arguments.template], "give each a name of its own")
    options["templates"] = dict(arguments.template)
    return {name: value for name, value in options.items() if name not in _ONLY_IF_SET or value}


def read_input(arguments: argparse.Namespace) -> "Survey":
    """Read the sum of the inputs as one survey, and print what was understood."""
    from galdens.io.read import read_shells, read_survey

    options = reader_options(arguments)
    if arguments.shells is None:
        survey = read_survey(arguments.input, **options)
    else:
        column, edges = column_and_edges(arguments)
        if len(edges) != 2:
            raise InputError(
                f"--shells has {len(edges)} edges, and this command reads one tomographic bin: give two, or "
                "use galdens joint."
            )
        (survey,) = read_shells(arguments.input, column, edges, **options)
    say("\n".join(survey.notes))
    return survey


def count_samples(arguments: argparse.Namespace) -> int:
    """The number of surveys that `read_samples` will give."""
    if arguments.shells is None:
        return len(arguments.input)
    _, edges = column_and_edges(arguments)
    return max(len(edges) - 1, 0)


def read_samples(arguments: argparse.Namespace) -> list["Survey"]:
    """Read a survey for each input, or for each tomographic bin of their sum, and print their notes."""
    from galdens.io.read import read_shells, read_survey

    if arguments.shells is None:
        return _reported([read_survey(path, **own) for path, own in _inputs_and_options(arguments)])
    return _reported(read_shells(arguments.input, *column_and_edges(arguments), **reader_options(arguments)))


def read_points_or_maps(arguments: argparse.Namespace) -> Sequence["Survey | Catalogue"]:
    """As `read_samples`, with no --nside: catalogues stay points, and count maps keep their own."""
    from galdens.catalogue import checked_redshift_edges
    from galdens.io.read import read_catalogue, read_survey
    from galdens.io.read.points import holds_points

    if arguments.shells is not None:
        column, edges = column_and_edges(arguments)
        checked_redshift_edges(edges)
        whole = read_catalogue(arguments.input, redshift=column, **reader_options(arguments))
        return _reported(whole.shells(edges))
    inputs = _inputs_and_options(arguments)
    if not all(holds_points(path, **own) for path, own in inputs):
        return _reported([read_survey(path, **own) for path, own in inputs])
    return _reported([read_catalogue(path, **own) for path, own in inputs])


def _inputs_and_options(arguments: argparse.Namespace) -> list[tuple[str, dict[str, Any]]]:
    count = len(arguments.input)
    return [(path, reader_options(arguments, number, count)) for number, path in enumerate(arguments.input)]


def _reported(samples: list[_Sample]) -> list[_Sample]:
    for number, sample in enumerate(samples):
        say("\n".join([f"Tracer {number}:", *sample.notes]))
    return samples


def _masks_of_input(groups: Sequence[Sequence[str]], number: int, inputs: int) -> list[str]:
    """The masks that intersect for one input. `groups` has the files of each --mask."""
    files = _joined(groups)
    if inputs == 1:
        return list(dict.fromkeys(files))
    if len(files) == inputs:
        if len(groups) > 1 and number == 0:
            first, second = (" ".join([path] * inputs) for path in files[:2])
            warn(
                f"--mask names {inputs} files for {inputs} inputs, and so each input gets one of them: to "
                f"give every input their intersection, write --mask {first} --mask {second}."
            )
        return [files[number]]
    for group in groups:
        if len(group) not in (1, inputs):
            raise InputError(f"--mask names {len(group)} files: give one, or one for each input.")
    return list(dict.fromkeys(group[0] if len(group) == 1 else group[number] for group in groups))


def _randoms_of_input(groups: Sequence[Sequence[str]], number: int, inputs: int) -> list[str]:
    """The files of randoms that are summed for one input. `groups` has the files of each --randoms."""
    files = _joined(groups)
    if inputs == 1 or len(files) <= 1:
        return files
    if len(groups) == inputs:
        return list(groups[number])
    if len(files) == inputs:
        return [files[number]]
    found = f"--randoms names {len(files)} files for {inputs} inputs"
    remedy = "give --randoms once for each input, with all of that input's files"
    if len(files) % inputs == 0:
        raise InputError(f"{found}, which may share them or have their own: {remedy}.")
    if number == 0:
        warn(f"{found}, and every input gets their sum: if they have their own, {remedy}.")
    return files


def _value_of_input(option: str, given: list[str] | str | None, number: int, inputs: int) -> str | None:
    if not isinstance(given, list):
        return given
    if len(set(given)) == 1:
        return given[0]
    if len(given) != inputs:
        remedy = "give it once" if inputs == 1 else "give it once, or once for each input"
        raise InputError(f"{_spelling(option)} is given {len(given)} times: {remedy}.")
    return given[number]


def column_and_edges(arguments: argparse.Namespace) -> tuple[str, list[float]]:
    """The values of --shells."""
    column, *edges = arguments.shells
    return column, _numbers("--shells", edges)


def _limits_or_value(first: str, second: str) -> str | tuple[float, ...]:
    return second if first in ("=", "==") else tuple(_numbers("--where", [first, second]))


def _numbers(flag: str, texts: Sequence[str]) -> list[float]:
    try:
        return [float(text) for text in texts]
    except ValueError:
        raise InputError(
            f"{flag} has the edges {' '.join(texts)}: give the column, and then numbers."
        ) from None


def _refuse_repeats(flag: str, names: Sequence[str], remedy: str) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{flag} {name} is given twice: {remedy}.")


def _joined(groups: Sequence[Sequence[str]]) -> list[str]:
    return [path for group in groups for path in group]


def _one_or_list(values: list[str]) -> list[str] | str | None:
    if len(values) > 1:
        return values
    return values[0] if values else None


def _spelling(option: str) -> str:
    return f"--{option.replace('_', '-')}"
