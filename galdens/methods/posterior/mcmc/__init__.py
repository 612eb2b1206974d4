"""Markov chain Monte Carlo for any model that offers the interface of `target`. It imports no model.

=============  ===========================================================================================
`target`       What a model must offer.
`sampler`      What a sampler must offer: one iteration of a chain, and how to tune it.
`hmc`          Hamiltonian Monte Carlo, which is exact.
`langevin`     Unadjusted Langevin dynamics, which is about twice as fast and very nearly exact.
`mass`         The mass matrix.
`probe`        Measures the true curvature, after a sampler has diverged.
`chain`        One chain's start, and a stretch of its iterations, which any worker can run.
`driver`       Runs all chains stretch by stretch, until they have converged. It names no sampler.
`state`        All that a run needs to go on, and its form in a checkpoint.
`convergence`  R-hat, effective sample sizes and the stopping rule.
=============  ===========================================================================================
"""
