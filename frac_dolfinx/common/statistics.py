"""Counts of a stepper's work."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass


@dataclass
class Statistics(Mapping[str, int]):
    """The counts of a time stepper's work, which `TimeStepper.statistics` returns.

    Read a count as an attribute, `statistics.steps`, or by name, `statistics["steps"]`.

    Attributes:
        steps: The number of accepted time steps.
        rejected_steps: The number of steps that error control discarded, to take shorter ones.
        factorizations: How many times a factorisation or any other preconditioner was built.
        linear_iterations: The number of Krylov iterations. A direct solve counts as one.
        history_vectors: The number of vectors that store the past of the time operators at present.
        basis_vectors: The size of the basis onto which a linear run was projected, or 0 if all
            steps were ordinary ones. The steps of a projected run are those of its small system.
    """

    steps: int = 0
    rejected_steps: int = 0
    factorizations: int = 0
    linear_iterations: int = 0
    history_vectors: int = 0
    basis_vectors: int = 0

    def __getitem__(self, name: str) -> int:
        return asdict(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(asdict(self))

    def __len__(self) -> int:
        return len(asdict(self))
