"""The model of adjoining shells of a redshift survey. It has the blocks of `model`, tied in distance.

==============  ==========================================================================================
`build`         Chooses the blocks.
`power`         The block that takes the place of `spectrum` and `correlation`: one P(k), and the bias.
`projection`    From P(k) to the shells' angular spectra.
`profiles`      Smooth functions of distance, and `Tied`, which makes the shells' own blocks follow them.
`modes`         The block `modes`, with the same numbers at a fraction of the cost.
`likelihood`    The blocks `likelihood`, likewise.
`edge_pixels`   The noise of the pixels that a mask's edge cuts.
`transforms`    The transforms of all shells at once.
==============  ==========================================================================================
"""
