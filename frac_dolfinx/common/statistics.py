"""Counts of a stepper's work."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass


@dataclass
class Statistics(Mapping[str, int]):
    """Counters of a time stepper's work, readable as attributes or as `statistics["steps"]`.

    Attributes:
        steps: The number of accepted time steps.
        rejected_steps: The number of steps that error control rejected and repeated with a smaller
            size.
        factorizations: How many times the factorisation or the preconditioner was built.
        linear_iterations: Krylov iterations; a direct solve counts as one.
        history_vectors: The number of vectors currently stored for the time operators' histories.
    """

    steps: int = 0
    rejected_steps: int = 0
    factorizations: int = 0
    linear_iterations: int = 0
    history_vectors: int = 0

    def __getitem__(self, name: str) -> int:
        return asdict(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(asdict(self))

    def __len__(self) -> int:
        return len(asdict(self))
