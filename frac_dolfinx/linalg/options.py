"""A solver's PETSc options, kept out of the global database except while they are needed."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

_solver_numbers = itertools.count()
"""Numbers the default options prefixes, so that each solver has a different one."""


class SolverOptions:
    """One solver's PETSc options: the user's dict, and command-line options with its prefix."""

    def __init__(self, options: Mapping[str, Any] | None, prefix: str | None) -> None:
        if not (options is None or isinstance(options, Mapping)):
            raise TypeError(f"petsc_options must be a dict, got {type(options).__name__}.")
        if not (prefix is None or isinstance(prefix, str)):
            raise TypeError(f"petsc_options_prefix must be a str, got {type(prefix).__name__}.")
        self.prefix = prefix or f"frac_dolfinx_{next(_solver_numbers)}_"
        self._given = {name.lstrip("-"): value for name, value in (options or {}).items()}
        self._from_database = PETSc.Options(self.prefix).getAll()

    def __contains__(self, name: str) -> bool:
        return name in self._given or name in self._from_database

    def __iter__(self) -> Iterator[str]:
        return iter(self._given | self._from_database)

    def starting_with(self, beginnings: tuple[str, ...]) -> dict[str, Any]:
        """Return the options whose names start with any of these strings."""
        options = self._from_database | self._given
        return {name: value for name, value in options.items() if name.startswith(beginnings)}

    @contextlib.contextmanager
    def visible(self) -> Iterator[None]:
        """Put the options into PETSc's global database for the duration of a `with` block.

        If the user gave any options, a `PETSc.Error` in the block is raised as a `ValueError`.
        """
        if not self._given:
            yield
            return
        database = PETSc.Options(self.prefix)
        for name, value in self._given.items():
            database[name] = value
        try:
            yield
        except PETSc.Error as error:
            raise ValueError(f"PETSc cannot use petsc_options={self._given}:\n{error}") from error
        finally:
            for name in self._given:
                if name in self._from_database:
                    database[name] = self._from_database[name]
                else:
                    del database[name]
