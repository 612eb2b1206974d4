"""All that a run needs to go on from the end of a stretch, and its form in a checkpoint."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.chain import Chain, Iteration
from galdens.methods.posterior.mcmc.sampler import History
from galdens.methods.posterior.mcmc.target import Quantity

Arrays = dict[str, NDArray]


class Draw(NamedTuple):
    """Which sample of a run. Draws sort by iteration first."""

    iteration: int
    chain: int


@dataclass(kw_only=True)
class Samples:
    """What the chains have recorded since warm-up. Only the traces grow with the run."""

    moments: NDArray  # the sums of E[1 + δ] and E[(1 + δ)²], (2, fields, npix)
    history: History = field(default_factory=History)
    parameters: NDArray = field(default_factory=lambda: np.empty(0))  # (chains, iterations, parameters)
    traces: dict[Quantity, NDArray] = field(default_factory=dict)  # (chains, iterations, ...)
    positions: dict[Draw, NDArray] = field(default_factory=dict)  # a fixed number, spread over the run
    spectra: dict[Draw, NDArray] = field(default_factory=dict)  # likewise

    def extend(self, first: int, chains: Sequence[Sequence[Iteration]]) -> None:
        """Add each chain's records of a stretch that began at the iteration `first`."""

        def extended(old: NDArray, new: list[list]) -> NDArray:
            return np.array(new) if first == 0 else np.concatenate([old, new], axis=1)

        def column(name: str) -> list[list]:
            return [[getattr(record, name) for record in records] for records in chains]

        history = {
            each.name: extended(getattr(self.history, each.name), column(each.name))
            for each in fields(History)
        }
        self.history = History(**history)
        self.parameters = extended(self.parameters, column("parameters"))
        for quantity in chains[0][0].trace:
            values = [[record.trace[quantity] for record in records] for records in chains]
            self.traces[quantity] = extended(self.traces.get(quantity, np.empty(0)), values)

        for chain, records in enumerate(chains):
            for iteration, record in enumerate(records, first):
                if record.position is not None:
                    self.positions[Draw(iteration, chain)] = record.position
                if record.spectra is not None:
                    self.spectra[Draw(iteration, chain)] = record.spectra

    def to_arrays(self) -> Arrays:
        """The samples as named arrays. A dict becomes its keys, and then its values by number."""
        arrays = {"moments": self.moments, "parameters": self.parameters}
        arrays |= {f"history/{name}": values for name, values in vars(self.history).items()}
        arrays["traces"] = np.array([json.dumps(asdict(quantity)) for quantity in self.traces])
        arrays["kept_positions"] = np.array(list(self.positions))
        arrays["kept_spectra"] = np.array(list(self.spectra))
        for name, values in (
            ("traces", self.traces.values()),
            ("kept_positions", self.positions.values()),
            ("kept_spectra", self.spectra.values()),
        ):
            arrays |= {f"{name}/{number}": each for number, each in enumerate(values)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""

        def entries(name: str) -> list[tuple]:
            return [(key, arrays[f"{name}/{number}"]) for number, key in enumerate(arrays[name].tolist())]

        return cls(
            moments=arrays["moments"],
            history=History(**{each.name: arrays[f"history/{each.name}"] for each in fields(History)}),
            parameters=arrays["parameters"],
            traces={Quantity(**json.loads(key)): values for key, values in entries("traces")},
            positions={Draw(*key): values for key, values in entries("kept_positions")},
            spectra={Draw(*key): values for key, values in entries("kept_spectra")},
        )


@dataclass(kw_only=True)
class State:
    """A run between two stretches."""

    sampler: str  # the name of the one at work
    chains: list[Chain]
    warm_up_left: int  # iterations of each chain
    done: int = 0  # the iterations of each chain since warm-up
    step: float
    # What the mass matrix is built from: see `Target.approximate` and `Sampler.tune`.
    reference: NDArray
    effort: int
    inertia: NDArray
    samples: Samples
    # The cost so far.
    transforms: int = 0
    restarts: int = 0  # of this sampler
    rescues: int = 0  # the times that a stuck chain was moved to another's place
    discarded: int = 0  # iterations of each chain

    def to_arrays(self) -> Arrays:
        """The state as named arrays, for a checkpoint."""
        arrays = {name: np.asarray(getattr(self, name)) for name in self._plain_fields()}
        arrays["chains"] = np.array(len(self.chains))
        for number, chain in enumerate(self.chains):
            arrays[f"position/{number}"] = chain.position
            if chain.momentum is not None:
                arrays[f"momentum/{number}"] = chain.momentum
        return arrays | self.samples.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""
        plain: dict[str, Any] = {}
        for name in cls._plain_fields():
            plain[name] = arrays[name].item() if arrays[name].ndim == 0 else arrays[name]
        numbers = range(int(arrays["chains"]))
        chains = [Chain(arrays[f"position/{number}"], arrays.get(f"momentum/{number}")) for number in numbers]
        return cls(**plain, chains=chains, samples=Samples.from_arrays(arrays))

    @classmethod
    def _plain_fields(cls) -> list[str]:
        return [each.name for each in fields(cls) if each.name not in ("chains", "samples")]
