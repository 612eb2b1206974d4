"""The likelihoods of all shells, tied in distance, with their special functions computed in one go."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma

from galdens.methods.posterior.model.block import Evaluation, GaussianApproximation
from galdens.methods.posterior.model.gamma_mixture import GammaMixture, mixture_table
from galdens.methods.posterior.model.kernels import counts_gradient
from galdens.methods.posterior.model.likelihood import NUDGE, Likelihood
from galdens.methods.posterior.model.shells.profiles import Profile, Tied

# The highest wavenumbers of P(k), the skewness and the small-scale variance can stand in for each other,
# which no block's own information shows. On 2MRS its ratio is 20 to 30. It relaxes with the modes' energy,
# which needs friction, so a lower figure does as well: from 9 to 17 the time to convergence is the same.
_TRADE_RATIO = 9
# A cluster in a thin shell has a hundred times the mean count, and is stiffer than the mean count says.
_ROUGHNESS = 1.4


class TiedLikelihoods(Tied):
    """`Tied` for blocks of `Likelihood`. On small maps, NumPy's overheads would be most of their cost."""

    def __init__(self, blocks: Sequence[Likelihood], profiles: Sequence[Profile], offsets: NDArray) -> None:
        super().__init__("likelihoods", blocks, profiles, offsets)
        self.groups = [group for block in blocks for group in block.groups]
        self.shell_of_group = np.array([block.index for block in blocks for _ in block.groups])
        self.error_variance = np.array([group.error_variance for group in self.groups])
        # One table has a row for each distinct count of each group.
        lengths = [len(group.distinct_counts) for group in self.groups]
        self.counts = np.concatenate([group.distinct_counts for group in self.groups])
        self.group_of_row = np.repeat(np.arange(len(lengths)), lengths)
        self.first_rows = np.cumsum([0, *lengths[:-1]])

    def forward(self, x: NDArray, evaluation: Evaluation) -> None:
        if evaluation.with_potential:
            super().forward(x, evaluation)

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        super().add_curvature(x, approximation)
        approximation.least_ratio = _TRADE_RATIO
        approximation.roughness = _ROUGHNESS

    def _mixtures(self, values: NDArray) -> NDArray:
        """The six numbers of each group's mixture, (3, 2, ..., groups), from the shells' `values`."""
        of_groups = np.moveaxis(values[..., self.shell_of_group, :], -1, 0)
        return np.array(GammaMixture(*np.array(mixture_table(*of_groups))).with_error(self.error_variance))

    def backward(self, x: NDArray, saved: Any, evaluation: Evaluation) -> NDArray:
        """As `Likelihood.backward`."""
        count = self.shape[1]
        nudges = NUDGE * np.concatenate([np.zeros((1, count)), np.eye(count), -np.eye(count)])
        with_nudges = self._mixtures(self.values(x) + nudges[:, None])
        mixtures = with_nudges[:, :, 0]
        rows = GammaMixture(*mixtures[..., self.group_of_row])
        narrow, wide = rows.constants(self.counts)
        dtype = evaluation.log_rate[0].dtype
        table = np.empty((len(self.counts), 3), dtype)
        table[:, 0] = wide - narrow
        table[:, 1:] = (digamma(self.counts + rows.shape) - digamma(mixtures[1])[:, self.group_of_row]).T

        gammas = mixtures[1:].reshape(4, -1).T.astype(dtype)
        by_logarithms = np.empty_like(mixtures)
        for number, group in enumerate(self.groups):
            of_shell = evaluation.log_rate[self.shell_of_group[number]]
            part = of_shell[group.place]
            own_table = table[self.first_rows[number] :]
            by_logarithms[..., number] = counts_gradient(
                part, group.counts, group.rate, group.row, own_table, tuple(gammas[number])
            )
            of_shell[group.place] = part
        by_logarithms[1] *= mixtures[1]
        evaluation.by_log_rate = evaluation.log_rate

        changes = np.log(with_nudges[:, :, 1 : 1 + count] / with_nudges[:, :, 1 + count :]) / (2 * NUDGE)
        by_values = np.zeros(self.shape)
        np.add.at(by_values, self.shell_of_group, np.einsum("abg,abpg->gp", by_logarithms, changes))
        return by_values.ravel() @ self.basis
