"""Under MPI, BLAS has one thread during a call, and the user's number again after it."""

import pytest
from problems import COMM, heat, interval
from threadpoolctl import threadpool_info, threadpool_limits

import frac_dolfinx as frac

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def threads(*kinds):
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] in kinds]


@pytest.mark.mpi
@pytest.mark.parametrize("chosen", [None, "OMP_NUM_THREADS"])
@pytest.mark.lowest
def test_the_users_limits_are_back_after_a_call(chosen, monkeypatch):
    for name in VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv(chosen, "2")
    during = []
    with threadpool_limits(2):
        before, of_blas = threads("blas", "openmp"), threads("blas")
        frac.FractionalLaplacian(interval(4), 0.5)
        heat(interval(4), on_step=lambda _: during.extend(threads("blas")))[2].step(0.1)
        assert threads("blas", "openmp") == before
    assert 2 in of_blas
    assert during == (of_blas if chosen or COMM.size == 1 else [1] * len(of_blas))
