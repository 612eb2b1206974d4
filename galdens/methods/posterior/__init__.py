"""The Bayesian posterior of the density field and its spectrum, by Markov chain Monte Carlo (MCMC).

==============  ==========================================================================================
`run`           The entry points.
`settings`      Their keywords and defaults, stated once.
`sampling`      One run: it checks the surveys, builds the model, runs the chains and warns.
`checks`        What several surveys must be like, and the warnings on their counts.
`model`         The unknowns, a file each, and the likelihood: what is sampled.
`mcmc`          The samplers, their adaptation and the test of convergence: how it is sampled.
`summary`       Turns finished chains into a `Reconstruction`.
`advice`        The warning for chains that have not converged: what is slow, why, and the remedy.
`misfit`        Tests the fitted counts against a posterior sample, in every run.
`predict`       The posterior predictive distribution of counts that a run has not seen.
==============  ==========================================================================================
"""

from galdens.methods.posterior.model.priors import Priors
from galdens.methods.posterior.run import sample_joint, sample_posterior

__all__ = ["Priors", "sample_joint", "sample_posterior"]
