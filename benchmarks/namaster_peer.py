"""The usual route to bandpowers, by NaMaster. docs/bands.md says how to install it."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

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
    """`all_band_powers` of one survey and any one map."""
    return all_band_powers([survey], [] if sky is None else [sky], edges, dipole=dipole, quick=quick)


def all_band_powers(
    surveys: Sequence[Survey],
    maps: Sequence[SkyMap],
    edges: Sequence[int],
    *,
    dipole: bool = False,
    quick: bool = False,
) -> tuple[NDArray, NDArray]:
    """The bandpowers of surveys and maps, in galdens's order, and their covariance.

    Nothing is kept between calls. The covariance is Gaussian, with the measured spectra in it (Nicola et al.
    2021). Templates are deprojected, and the bias of that is left in, which saves time. `quick` takes
    NaMaster's fastest setting: no iterations, and no multipoles above the last band.
    """
    nside = surveys[0].nside
    lmax = edges[-1] - 1 if quick else 3 * nside - 1
    options = {"lmax": lmax, "lmax_mask": lmax, "n_iter": 0, "n_iter_mask": 0} if quick else {}
    fields = []
    for survey in surveys:
        templates = [np.nan_to_num(each) for each in survey.templates.values()]
        if dipole:
            templates += hp.pix2vec(nside, np.arange(survey.counts.size))
        stacked = np.array([np.ones(survey.counts.size), *templates])[:, None] if templates else None
        delta = np.nan_to_num(survey.overdensity)
        fields.append(nmt.NmtField(survey.completeness, [delta], templates=stacked, **options))
    fields += [nmt.NmtField(sky.mask, [np.nan_to_num(sky.values)], **options) for sky in maps]

    count = len(edges) - 1
    all_pairs = list(combinations_with_replacement(range(len(fields)), 2))
    pairs = [(i, j) for i, j in all_pairs if i < len(surveys)]
    couplings = [nmt.NmtWorkspace.from_fields(fields[i], fields[j], _bins(edges, lmax)) for i, j in pairs]
    means = []
    for (i, j), coupling in zip(pairs, couplings, strict=True):
        pseudo = nmt.compute_coupled_cell(fields[i], fields[j])
        if i == j:
            pseudo -= 4 * np.pi / surveys[i].counts.size / surveys[i].mean_count * surveys[i].sky_fraction
        means.append(coupling.decouple_cell(pseudo)[0, :count])

    spectra = {}
    for i, j in all_pairs:
        spectra[i, j] = spectra[j, i] = nmt.get_iNKA_cell(fields[i], fields[j])
    covariance = np.empty((len(pairs), count, len(pairs), count))
    for one, other in combinations_with_replacement(range(len(pairs)), 2):
        (a, b), (c, d) = pairs[one], pairs[other]
        errors = nmt.NmtCovarianceWorkspace.from_fields(fields[a], fields[b], fields[c], fields[d])
        four = spectra[a, c], spectra[a, d], spectra[b, c], spectra[b, d]
        block = errors.gaussian_covariance(*four, couplings[one], couplings[other])[:count, :count]
        covariance[one, :, other] = block
        covariance[other, :, one] = block.T
    return np.concatenate(means), covariance.reshape(len(pairs) * count, -1)


def _bins(edges: Sequence[int], lmax: int) -> "nmt.NmtBin":
    """These bands, and any more up to `lmax`. Each ℓ counts by its modes, as in galdens."""
    ell = np.arange(edges[0], lmax + 1)
    band = np.searchsorted(edges, ell, "right") - 1
    return nmt.NmtBin(bpws=band, ells=ell, weights=2.0 * ell + 1, lmax=lmax)


def catalogue_band_powers(
    galaxies: Any, randoms: Any, edges: Sequence[int], *, lmax: int | None = None
) -> tuple[NDArray, NDArray]:
    """The bandpowers of a table with RA, DEC and perhaps w, and their windows.

    By default nothing is computed above the last band, which is the fastest setting.
    """
    lmax = lmax or edges[-1] - 1
    arrays = []
    for table in (galaxies, randoms):
        arrays += [table[["RA", "DEC"]].to_numpy().T, np.asarray(table.get("w", np.ones(len(table))))]
    field = nmt.NmtFieldCatalogClustering(*arrays, lmax, lonlat=True)
    coupling = nmt.NmtWorkspace.from_fields(field, field, _bins(edges, lmax))
    count = len(edges) - 1
    mean = coupling.decouple_cell(nmt.compute_coupled_cell(field, field))[0, :count]
    return mean, coupling.get_bandpower_windows()[0, :count, 0]


def bias_of_the_mean(mask: NDArray, edges: Sequence[int], cl: NDArray, lmax: int) -> NDArray:
    """What measuring the mean on this mask adds to each band. A catalogue field's windows leave it out."""
    options = {"lmax": lmax, "lmax_mask": lmax, "n_iter": 0, "n_iter_mask": 0}
    field = nmt.NmtField(mask, [np.zeros(mask.size)], templates=[[np.ones(mask.size)]], **options)
    coupling = nmt.NmtWorkspace.from_fields(field, field, _bins(edges, lmax))
    bias = nmt.deprojection_bias(field, field, cl[None, : lmax + 1], n_iter=0)
    return coupling.decouple_cell(bias)[0, : len(edges) - 1]
