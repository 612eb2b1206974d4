"""What stands for the code and for a survey, wherever a saved result may be used again."""

import hashlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from galdens._version import __version__
from galdens.survey import Survey

_LENGTH = 12  # hexadecimal digits: short enough for a message


@cache
def code_version() -> str:
    """The version, and a digest of the package's source, which changes between two releases too."""
    package = Path(__file__).parent
    sha = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        is_module = name.removesuffix(".py").replace("/", "_").isidentifier()  # and no editor's copy
        if is_module and not name.startswith("_shipped/"):
            sha.update(name.encode() + (package / name).read_text(encoding="utf-8").encode())
    return f"{__version__}+{sha.hexdigest()[:_LENGTH]}"


def survey_digest(surveys: Sequence[Survey]) -> str:
    """The digest of all that a method computes from: the surveys' maps, their names, and the frame."""
    sha = hashlib.sha256()
    for survey in surveys:
        maps = {"counts": survey.counts, "completeness": survey.completeness}
        maps["error"] = survey.completeness_error
        maps |= {f"template {name}": values for name, values in survey.templates.items()}
        maps |= {f"shared {label}": survey.shared_errors[label] for label in sorted(survey.shared_errors)}
        sha.update(ascii([survey.frame, survey.nside, *maps]).encode())
        for values in maps.values():
            sha.update(np.ascontiguousarray(values).data)
    return sha.hexdigest()
