"""Full-sky galaxy density maps and power spectra from masked, noisy counts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from galdens._version import __version__
from galdens.errors import ConvergenceWarning, DataWarning, InputError

if TYPE_CHECKING:
    from galdens.batch.many import run_many
    from galdens.io.named import load_map, load_survey
    from galdens.io.read import read_shells, read_survey
    from galdens.io.read.outside_maps import read_map
    from galdens.io.results import read_result
    from galdens.methods.augment import augment
    from galdens.methods.posterior import Priors, sample_joint, sample_posterior
    from galdens.methods.sparse import inpaint_sparse
    from galdens.methods.wiener import wiener_filter
    from galdens.result import JointReconstruction, Reconstruction
    from galdens.skymap import SkyMap
    from galdens.spectra.bands import Bands
    from galdens.spectra.estimate import measure_bands
    from galdens.survey import Survey
    from galdens.systematics.dipole import Dipole

__all__ = [
    "Bands",
    "ConvergenceWarning",
    "DataWarning",
    "Dipole",
    "InputError",
    "JointReconstruction",
    "Priors",
    "Reconstruction",
    "SkyMap",
    "Survey",
    "__version__",
    "augment",
    "inpaint_sparse",
    "load_map",
    "load_survey",
    "measure_bands",
    "read_map",
    "read_result",
    "read_shells",
    "read_survey",
    "run_many",
    "sample_joint",
    "sample_posterior",
    "wiener_filter",
]

# Each name is imported on first use, so that a run pays only for the libraries that it needs.
_HOMES = {
    "Bands": "spectra.bands",
    "Dipole": "systematics.dipole",
    "JointReconstruction": "result",
    "Priors": "methods.posterior",
    "Reconstruction": "result",
    "SkyMap": "skymap",
    "Survey": "survey",
    "augment": "methods.augment",
    "inpaint_sparse": "methods.sparse",
    "load_map": "io.named",
    "load_survey": "io.named",
    "measure_bands": "spectra.estimate",
    "read_map": "io.read.outside_maps",
    "read_result": "io.results",
    "read_shells": "io.read",
    "read_survey": "io.read",
    "run_many": "batch.many",
    "sample_joint": "methods.posterior",
    "sample_posterior": "methods.posterior",
    "wiener_filter": "methods.wiener",
}
_MODULES = ("plots", "simulate", "spectra", "sphere", "theory", "validate")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"galdens.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"galdens.{name}")
    raise AttributeError(f"module 'galdens' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
