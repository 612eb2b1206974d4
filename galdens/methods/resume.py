"""Saving a run between its rounds, and picking it up again."""

import json
from collections.abc import Sequence
from os import PathLike
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from galdens.digests import code_version, survey_digest
from galdens.errors import InputError, WriteError, warn
from galdens.runtime.seeds import Seed, seed_of
from galdens.survey import Survey

State = dict[str, NDArray]

_EXTENSIBLE = ("samples", "max_samples", "stop_early", "edges")  # a run may go on to another end


class Store(Protocol):
    """Somewhere to keep one state."""

    def load(self) -> State | None: ...

    def save(self, state: State) -> None: ...


Checkpoint = Store | str | PathLike[str] | None


class Resumable:
    """A run's link to its checkpoint, which must come from the same code, data and parameters.

    Attributes
    ----------
    state : dict of arrays, or None
        What was saved, if anything.
    parameters : dict
        The parameters with the seed. A run without a seed takes its checkpoint's.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        method: str,
        surveys: Sequence[Survey],
        parameters: dict[str, Any],
        rng: Seed,
    ) -> None:
        if isinstance(checkpoint, str | PathLike):
            from galdens.io.checkpoint import CheckpointFile

            checkpoint = CheckpointFile(checkpoint)
        elif checkpoint is not None and not (hasattr(checkpoint, "load") and hasattr(checkpoint, "save")):
            raise InputError(f"checkpoint is {checkpoint!r}: give the path of a file.")
        self._store = checkpoint
        self.state = None if checkpoint is None else checkpoint.load()
        saved = {} if self.state is None else json.loads(bytes(self.state.pop("run", b"{}")))
        self.seed = saved["seed"] if rng is None and "seed" in saved else seed_of(rng)
        self.parameters = {**parameters, "seed": self.seed}
        if checkpoint is None:
            return

        self._run = {"method": method, "version": code_version(), "data": survey_digest(surveys)}
        self._run |= self.parameters
        if self.state is not None:
            self._check_same_run(saved)

    def _check_same_run(self, saved: dict[str, Any]) -> None:
        fixed = [name for name in self._run if name not in _EXTENSIBLE]
        differing = [name for name in fixed if saved.get(name) != self._run[name]]
        if not differing:
            return
        if "version" in differing and "method" not in differing:
            raise InputError(
                "the checkpoint comes from another release of galdens, or from one whose code was changed: "
                "finish the run with that code, or name a new checkpoint file."
            )
        raise InputError(
            f"the checkpoint comes from another run (it differs in {differing[0]}): "
            "use the same data and parameters, or name a new checkpoint file."
        )

    def save(self, state: State) -> None:
        """Replace the checkpoint, if there is one. A full disk does not end the run."""
        if self._store is None:
            return
        try:
            self._store.save({**state, "run": np.frombuffer(json.dumps(self._run).encode(), np.uint8)})
        except WriteError as error:
            warn(f"{error} The run goes on with no newer checkpoint.")
