"""Counts of a stepper's work."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass


@dataclass
class Statistics(Mapping[str, int]):
    """What a stepper has done so far. Read a count as an attribute or by its name.

    Attributes:
        steps: Accepted steps.
        rejected_steps: Steps that error control took again, shorter.
        factorizations: Times that the factorisation or the preconditioner was built.
        linear_iterations: Krylov iterations; a direct solve counts as one.
        history_vectors: Vectors that the memory holds now.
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
