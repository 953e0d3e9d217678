"""Free PETSc objects in parallel runs, where PETSc destroys them only in a collective cleanup.

A shell matrix or preconditioner owns a Python context, which may refer to other PETSc objects. If
that context is deleted during PETSc's cleanup, those other objects are never freed. A few hundred
factorisations leaked in that way use up all of MPI's communicators.
"""

import weakref

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx import mesh

from ..common.parallel import on_any_rank

_contexts: weakref.WeakSet[object] = weakref.WeakSet()
"""The Python contexts of all PETSc shell matrices and preconditioners. `collect` keeps the contexts
alive while PETSc destroys the shells, or the PETSc objects that they refer to would leak."""
_meshes: list[tuple[weakref.ref[mesh.Mesh], PETSc.Comm]] = []
"""The meshes that have been used on several ranks, each with PETSc's copy of its communicator."""


def as_context[T](context: T) -> T:
    """Register the Python context of a PETSc shell matrix or preconditioner, and return it.

    `collect` keeps registered contexts alive during PETSc's garbage cleanup, which prevents leaks.
    """
    _contexts.add(context)
    return context


def collect(comm: MPI.Comm) -> None:
    """Free the PETSc objects that all ranks have released. Collective.

    If a freed object is a shell with a Python context, the PETSc objects that the context refers to
    are freed by the next call.
    """
    if comm.size > 1:
        alive = list(_contexts)
        PETSc.garbage_cleanup(comm)
        del alive


def collect_on_all_meshes(msh: mesh.Mesh) -> None:
    """Free released PETSc objects of `msh` and of earlier meshes on the same ranks. Collective.

    Each mesh has its own communicator, and PETSc frees the objects of one communicator at a time.
    The objects of a mesh that is no longer used would otherwise never be freed, and keep it alive.
    """
    if msh.comm.size == 1:
        return
    if not any(reference() is msh for reference, _ in _meshes):
        _meshes.append((weakref.ref(msh), PETSc.Comm(msh.comm).duplicate()))
    for reference, comm in list(_meshes):
        if comm.tompi4py().Compare(msh.comm) == MPI.CONGRUENT:
            is_alive = on_any_rank(msh.comm, reference() is not None)
            _collect_all(comm, msh.comm)
            if not is_alive:
                _meshes[:] = [entry for entry in _meshes if entry[1] is not comm]
                comm.destroy()


def _collect_all(comm: PETSc.Comm, ranks: MPI.Comm) -> None:
    """Repeat PETSc's garbage cleanup until it frees no more Python contexts of shell objects.

    Each freed context may release further PETSc objects, which only the next cleanup frees.
    """
    count = None
    while on_any_rank(ranks, count != len(_contexts)):
        count = len(_contexts)
        collect(comm)
