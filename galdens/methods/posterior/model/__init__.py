"""The posterior's model: its unknowns, in blocks of a file each, and their potential U = -log posterior.

The forward pass goes down this table, from the unknowns to U. The backward pass comes up again, and
applies the chain rule. A tracer is one survey's galaxies; the model has one or several.

=======================  ===========  ====================================================================
block                    stage        its forward pass
=======================  ===========  ====================================================================
`spectrum`               SPECTRUM     makes each tracer's C_ℓ from its values at some knots
`correlation`            CORRELATION  fills in the cross-spectra
`modes`                  FIELD        makes the Gaussian fields z from their harmonics: the first log rate
`skewness`               TRANSFORM    turns z into the log density, by a non-linear transform
`shared_small_scales`    RATE         adds the small-scale structure that tracers have in common
`mean_rate`              RATE         adds the mean count, the templates and the dipole
`shared_errors`          RATE         adds the error of the completeness that tracers have in common
`likelihood`             LIKELIHOOD   compares the rate with the counts, given the small-scale factor
=======================  ===========  ====================================================================

`block` states what a block must do, `assembly` runs the passes, and `build` chooses the blocks for some
surveys, from the estimates in `first_guess`. The other files are tools of the blocks:

- for the mass matrix, `large_scales`, `masked_modes` and `wiener_guide`;
- for the small-scale factor, `gamma_mixture`, `small_scales` and `pixel_groups`;
- for the two shared blocks, `white_latents`;
- for a run with distances, the package `shells`;
- for all, `tracer` with the data, `priors`, and `kernels` with the compiled loops.
"""
