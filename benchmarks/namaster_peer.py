"""The usual route to bandpowers, by NaMaster. docs/bands.md says how to install it."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import healpy as hp
import numpy as np
from numpy.typing import NDArray

from galdens import SkyMap, Survey

try:
    import pymaster as nmt
except ImportError:
    nmt = None

_WORKSPACES: dict = {}


def _field(survey: Survey) -> "nmt.NmtField":
    seen, maps = survey.observed, list(survey.templates.values())
    templates = np.array([each - each[seen].mean() for each in maps])[:, None] if maps else None
    return nmt.NmtField(
        survey.completeness, [np.nan_to_num(survey.overdensity)], templates=templates, n_iter=0
    )


def band_powers(survey: Survey, edges: Sequence[int], guess: NDArray, *, corrected: bool = True) -> tuple:
    """Their means, Gaussian covariance and windows. `guess` is the spectrum behind the covariance and the
    correction for deprojection, to ℓ = 3·nside - 1."""
    field, count = _field(survey), len(edges) - 1
    if (key := (survey.completeness.tobytes(), *edges)) not in _WORKSPACES:
        bins = nmt.NmtBin.from_edges(edges, [*edges[1:], 3 * survey.nside])
        coupling = nmt.NmtWorkspace.from_fields(field, field, bins)
        _WORKSPACES[key] = coupling, nmt.NmtCovarianceWorkspace.from_fields(field, field)
    coupling, errors = _WORKSPACES[key]
    shot = 4 * np.pi / survey.counts.size / survey.mean_count
    pseudo, total = nmt.compute_coupled_cell(field, field) - shot * survey.sky_fraction, (guess + shot)[None]
    if survey.templates and corrected:
        pseudo -= nmt.deprojection_bias(field, field, total)
    covariance = errors.gaussian_covariance(total, total, total, total, coupling)
    windows = coupling.get_bandpower_windows()[0, :count, 0]
    return coupling.decouple_cell(pseudo)[0, :count], covariance[:count, :count], windows


def joint_band_powers(
    survey: Survey, sky: SkyMap | None, edges: Sequence[int], *, dipole: bool = False, quick: bool = False
) -> tuple[NDArray, NDArray]:
    """The bandpowers of the galaxies, and then of their cross-spectrum with any map, and their covariance.

    Nothing is kept between calls. The covariance is Gaussian, with the measured spectra in it (Nicola et al.
    2021). `quick` takes NaMaster's fastest setting: no iterations, and no multipoles above the last band.
    """
    lmax = edges[-1] - 1 if quick else 3 * survey.nside - 1
    options = {"lmax": lmax, "lmax_mask": lmax, "n_iter": 0, "n_iter_mask": 0} if quick else {}
    templates = list(survey.templates.values())
    if dipole:
        templates += hp.pix2vec(survey.nside, np.arange(survey.counts.size))
    if templates:
        options["templates"] = np.array([np.ones(survey.counts.size), *templates])[:, None]
    fields = [nmt.NmtField(survey.completeness, [np.nan_to_num(survey.overdensity)], **options)]
    options.pop("templates", None)
    if sky is not None:
        fields.append(nmt.NmtField(sky.mask, [np.nan_to_num(sky.values)], **options))

    count = len(edges) - 1
    all_edges = np.unique([*edges, lmax + 1])
    bins = nmt.NmtBin.from_edges(all_edges[:-1], all_edges[1:])
    couplings = [nmt.NmtWorkspace.from_fields(fields[0], each, bins) for each in fields]
    pseudo = [nmt.compute_coupled_cell(fields[0], each) for each in fields]
    pseudo[0] -= 4 * np.pi / survey.counts.size / survey.mean_count * survey.sky_fraction
    means = [coupling.decouple_cell(cl)[0, :count] for coupling, cl in zip(couplings, pseudo, strict=True)]

    spectra = {(i, j): nmt.get_iNKA_cell(fields[i], fields[j]) for i, j in np.ndindex((len(fields),) * 2)}
    covariance = np.empty((len(fields), count, len(fields), count))
    for i, j in combinations_with_replacement(range(len(fields)), 2):
        errors = nmt.NmtCovarianceWorkspace.from_fields(fields[0], fields[i], fields[0], fields[j])
        four = spectra[0, 0], spectra[0, j], spectra[i, 0], spectra[i, j]
        block = errors.gaussian_covariance(*four, couplings[i], couplings[j])[:count, :count]
        covariance[i, :, j] = block
        covariance[j, :, i] = block.T
    return np.concatenate(means), covariance.reshape(len(fields) * count, -1)
