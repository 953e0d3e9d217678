"""Free PETSc's objects, which on several ranks wait until all ranks have dropped them.

What a Python context drops while PETSc is freeing its owner is never freed. A few hundred
factorisations lost in that way use up all of MPI's communicators.
"""

import weakref

from mpi4py import MPI
from petsc4py import PETSc

_contexts: weakref.WeakSet[object] = weakref.WeakSet()


def as_context[T](context: T) -> T:
    """Note an object that PETSc is about to hold, and return it."""
    _contexts.add(context)
    return context


def collect(comm: MPI.Comm) -> None:
    """Free what all ranks have dropped. What its contexts held goes the next time. Collective."""
    if comm.size > 1:
        alive = list(_contexts)
        PETSc.garbage_cleanup(comm)
        del alive
