"""What the name of a column of an n(z) table says that the column holds."""

import re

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
_EITHER = "n|nz|nofz"

# These are matched against each word of a name.
_ERROR_WORD = r"e|.*err(or)?s?\d*|err.*|sig(ma)?.*|std.*|sd|rms|unc.*|var(iance)?|cov.*"
_VOLUME_WORD = r".*vol(ume)?|nbar"
_OTHER_WORD = r"w?fkp|cdf|cum.*|bias|bz|chi|comoving|distance|dz|width|area|ra|dec"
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


def is_velocity(name: str) -> bool:
    """Whether a column of redshifts holds cz."""
    return bool(re.match(f"[a-z]*cz|{_VELOCITY}", _spelling(name)) or plain(name).endswith("kms"))


def is_index(name: str) -> bool:
    """Whether a column may hold the numbers of the rows."""
    return bool(re.fullmatch(_INDEX, plain(name)))


def is_the_distribution(name: str) -> bool:
    """Whether the name is a bare "dndz" or the like, as in a table of one tracer."""
    return bool(re.fullmatch(f"{_DENSITY}|{_COUNTS}|{_EITHER}", _spelling(name)))


def is_density(name: str) -> bool:
    """Whether a distribution is said to be per unit of redshift."""
    return bool(re.match(_DENSITY, plain(name))) or _has_word(name, _DENSITY)


def is_counts(name: str) -> bool:
    """Whether a distribution is said to be the number of galaxies in each bin."""
    return not is_density(name) and _has_word(name, rf"({_COUNTS})\d*")


def is_volume(name: str) -> bool:
    """Whether a column is a comoving volume, or a number density in one."""
    return _has_word(name, _VOLUME_WORD)


def is_auxiliary(name: str) -> bool:
    """Whether a column is known to be no distribution: an error, a bias, a distance and so on."""
    return _has_word(name, f"{_ERROR_WORD}|{_VOLUME_WORD}|{_OTHER_WORD}")


def is_interval_of(name: str, other: str) -> bool:
    """Whether a column is an end of another's interval, or its error: bin1_lo or dbin1, beside bin1."""
    stem = re.escape(plain(other))
    ends = "lo|low|lower|min|hi|high|up|upper|max|[pq](16|84)"
    return bool(stem and re.fullmatch(f"{stem}({ends})|(d|delta){stem}", plain(name)))


def is_total(name: str) -> bool:
    """Whether a distribution is said to be that of all the tracers together."""
    return _has_word(name, "tot|total|all|sum|combined")


def _spelling(name: str) -> str:
    """The name as the patterns spell it: cz [km/s] becomes cz, and n(z) becomes nz."""
    without_unit = re.sub(r"(?i)[(\[](?!c?z[)\]]).*[)\]]", "", name)
    return plain(without_unit).removesuffix("kms")


def _has_word(name: str, pattern: str) -> bool:
    text = re.sub(r"dn[\W_]+d", "dnd", name.lower())  # dN/dz is one word
    return any(re.fullmatch(pattern, word) for word in re.findall(r"[a-z]+\d*", text))
