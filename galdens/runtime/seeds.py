"""Seeds, and the independent random streams that make a result the same on any number of workers."""

import numpy as np

from galdens.errors import check_integer

Seed = int | np.random.Generator | None


def seed_of(rng: Seed) -> int:
    """One integer that a result can record: the seed itself, or one drawn from the generator."""
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return int(np.random.default_rng(rng).integers(2**63))
    return check_integer("rng (the seed)", rng, 0)


def generator(rng: Seed) -> np.random.Generator:
    """The generator that was given, or a new one from a seed."""
    return rng if isinstance(rng, np.random.Generator) else np.random.default_rng(seed_of(rng))


def stream(seed: int, *task: int) -> np.random.Generator:
    """The random stream of one numbered task."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=task))
