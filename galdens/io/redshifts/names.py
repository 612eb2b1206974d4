"""What the name of a column of an n(z) table says that the column holds."""

import re
from collections.abc import Sequence

from galdens.io.names import plain

# Each pattern is matched against a whole name, in lower case, without punctuation or a unit in brackets.
_VELOCITY = "cz|v|vel|velocity"
_REDSHIFT = f"(photo|spec|true)?(z|redshifts?|{_VELOCITY})(phot|photo|spec|true|obs|cmb|hel|helio|p|s)?"
_PLACES = {
    "low": "l|lo|low|lower|min|left|start|begin|from|inf",
    "high": "h|u|hi|high|up|upp|upper|max|right|end|stop|to|sup",
    "centre": "c|m|mid|middle|midpoint|cen|cent|ctr|cent(er|re)|mean|med|median|eff|grid|val|value|arr",
}
_BARE_EDGES = dict.fromkeys(("lo", "low", "lower", "left", "min"), "low")
_BARE_EDGES |= dict.fromkeys(("hi", "high", "upper", "right", "max"), "high")
_DENSITY = "dndz|dndcz|dndv|dndzdomega|pdf|pz|pofz|density"
_COUNTS = "counts?|ngals?|nobj|nbin|num|number|hist|histogram|galaxies|freq|frequency"

# These are matched against each word of a name.
_ERROR_WORD = r"e|.*err(or)?s?\d*|err.*|sig(ma)?.*|std.*|sd|rms|unc.*|var(iance)?|cov.*|cdf|cum.*"
_VOLUME_WORD = r".*vol(ume)?|nbar"
_OTHER_WORD = r"w?fkp|bias|bz|chi|comoving|distance|dz|width|area|ra|dec"
_INDEX = r"|index|idx|row|rowid|unnamed\d+|indexlevel0|id|i|bin|ibin"


def place_in_bin(name: str) -> str | None:
    """Which redshift of a bin a column holds: "low", "centre", "high", or "edge" if it does not say which."""
    spelling = _spelling(name)
    filler = "(bins?|edges?)*"
    for place, word in _PLACES.items():
        word = f"({word})s?"
        if re.fullmatch(f"{filler}({_REDSHIFT}{filler}{word}|{word}{filler}{_REDSHIFT}){filler}", spelling):
            return place
        if re.fullmatch(f"(bin|edge)+{word}{filler}|{word}(bin|edge)+s?", spelling):
            return place
    if spelling in _BARE_EDGES:
        return _BARE_EDGES[spelling]
    if re.fullmatch(f"({_REDSHIFT})?(bin)?edges?", spelling):
        return "edge"
    if re.fullmatch(f"{_REDSHIFT}(bins?)?", spelling):
        return "centre"
    return None


def of_redshifts(names: Sequence[str]) -> list[int]:
    """The first column that is named like a redshift, if there is one."""
    return [index for index, name in enumerate(names) if place_in_bin(name)][:1]


def is_just_z(name: str) -> bool:
    """Whether a name is that of a bin's centre, and could not be a sample's, as "photoz" could."""
    return place_in_bin(name) == "centre" and bool(re.match("c?z|redshift|vel|bin", _spelling(name)))


def is_velocity(name: str) -> bool:
    """Whether a column of redshifts holds cz."""
    return bool(re.match(f"(?!spec)[a-z]*cz|{_VELOCITY}", _spelling(name)) or plain(name).endswith("kms"))


def is_index(name: str) -> bool:
    """Whether a column may hold the numbers of the rows."""
    return bool(re.fullmatch(_INDEX, plain(name)))


def is_density(name: str) -> bool:
    """Whether a distribution is said to be per unit of redshift."""
    return bool(re.match(_DENSITY, plain(name))) or _has_word(name, _DENSITY)


def is_counts(name: str) -> bool:
    """Whether a distribution is said to be the number of galaxies in each bin."""
    return not is_density(name) and _has_word(name, rf"({_COUNTS})\d*")


def is_volume(name: str) -> bool:
    """Whether a column is a comoving volume, or a number density in one."""
    return _has_word(name, _VOLUME_WORD)


def is_error(name: str) -> bool:
    """Whether a column is an error, or a cumulative distribution."""
    return _has_word(name, _ERROR_WORD)


def is_auxiliary(name: str) -> bool:
    """Whether a column's whole name is that of a bias, a distance and so on."""
    return bool(re.fullmatch(f"({_OTHER_WORD})+", _spelling(name)))


def may_be_auxiliary(name: str, others: Sequence[str]) -> bool:
    """Whether a word of its name is such, or it may be an end of another's interval, as bin1_lo is."""
    stems = "|".join(re.escape(plain(other)) for other in others if plain(other))
    ends = "lo|low|lower|min|hi|high|up|upper|max|[pq](16|84)"
    is_interval = stems and re.fullmatch(f"({stems})({ends})|(d|delta)({stems})", plain(name))
    return bool(is_interval) or _has_word(name, _OTHER_WORD)


def _spelling(name: str) -> str:
    """The name as the patterns spell it: cz [km/s] becomes cz, and n(z) becomes nz."""
    without_unit = re.sub(r"(?i)[(\[](?!c?z[)\]]).*[)\]]", "", name)
    return plain(without_unit).removesuffix("kms")


def _has_word(name: str, pattern: str) -> bool:
    text = re.sub(r"dn[\W_]+d", "dnd", name.lower())  # dN/dz is one word
    return any(re.fullmatch(pattern, word) for word in re.findall(r"[a-z]+\d*", text))
