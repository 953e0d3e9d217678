"""Free PETSc's objects, which on several ranks wait until all ranks have dropped them.

What a Python context drops while PETSc is freeing its owner is never freed. A few hundred
factorisations lost in that way use up all of MPI's communicators.
"""

import weakref

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx import mesh

from ..common.parallel import on_any_rank

_contexts: weakref.WeakSet[object] = weakref.WeakSet()
_meshes: list[tuple[weakref.ref[mesh.Mesh], PETSc.Comm]] = []
"""The meshes that have been used on several ranks, each with PETSc's copy of its communicator."""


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


def collect_on_all_meshes(msh: mesh.Mesh) -> None:
    """Free what has been dropped on this mesh, and on earlier meshes of its ranks. Collective.

    Each mesh has its own communicator, and PETSc frees the objects of one communicator at a time.
    Those of a mesh that is no longer used would otherwise stay for good, and keep it alive.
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
    """Collect until no context is freed any more, since each one drops further objects."""
    count = None
    while on_any_rank(ranks, count != len(_contexts)):
        count = len(_contexts)
        collect(comm)
