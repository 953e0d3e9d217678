"""Saving and loading. test_parallel.py also changes the number of ranks between the two."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from problems import (
    COMM,
    ROOT,
    child_environment,
    diffusion,
    heat,
    interval,
    lagrange,
    line_through,
    mesh_from,
    sine,
    square,
    unknowns,
)

import frac_dolfinx as frac
import ufl
from dolfinx import fem, mesh
from frac_dolfinx.checkpoint import file
from frac_dolfinx.spaces.keys import scramble

pytestmark = pytest.mark.mpi

TIMES = np.linspace(0, 1, 51)


def on_first_rank(action):
    if COMM.rank == 0:
        action()
    COMM.barrier()


def stored_problem():
    """The problem of released/first/format_1.restart, which was saved at TIMES[40]."""
    V = interval(4)
    u, v, t = unknowns(V, sine)
    F = (frac.Dt(u, 1.5) + 0.5 * frac.Dt(u, 0.3) - t) * v * ufl.dx - frac.Riesz(V, 1.5)(
        u + frac.Jt(u, 0.5), v
    )
    return u, t, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)], velocity=sine)


def test_a_file_of_format_1_opens_whole():
    (u, t, stepper), (expected, _, unbroken) = stored_problem(), stored_problem()
    stepper.load(ROOT / "tests" / "released" / "first" / "format_1.restart")
    assert (t.value, stepper.statistics.steps) == (TIMES[40], 40)
    stepper.run(TIMES[40:])
    unbroken.run(TIMES)
    assert u.x.array == pytest.approx(expected.x.array, abs=1e-9)
    assert stepper.velocity.x.array == pytest.approx(unbroken.velocity.x.array, abs=1e-9)


@pytest.mark.parametrize("stop", [0, 1, 40])
@pytest.mark.parametrize("options", [{}, {"history_tol": 0}, {"scheme": frac.LiWuDing()}], ids=str)
def test_a_new_stepper_continues_with_an_edit_that_was_made_before_saving(
    shared_path, options, stop
):
    (u, _, stepper), (w, _, resumed) = heat(interval(5), **options), heat(interval(5), **options)
    for _ in range(stop):
        stepper.step(TIMES[1])
    u.x.array[:] *= 1.01
    stepper.save(shared_path / "new folder" / "run: 1")
    resumed.load(str(shared_path / "new folder" / "run: 1"))
    for each in (stepper, resumed):
        each.run(TIMES[stop:])
    assert w.x.array == pytest.approx(u.x.array, abs=1e-14)


def test_other_elements_load_on_the_same_partition(shared_path):
    V, results = fem.functionspace(square(3).mesh, ("N1curl", 2)), []
    for resumes in (False, True):
        u, v, t = unknowns(V, lambda x: x[:2] ** 2)
        stepper = frac.TimeStepper(
            (ufl.inner(frac.Dt(u, 0.5), v) + ufl.curl(u) * ufl.curl(v) + u[0] * v[0]) * ufl.dx, u, t
        )
        if resumes:
            stepper.load(shared_path / "run")
        else:
            stepper.run([0.1, 0.2])
            stepper.save(shared_path / "run")
        stepper.step(0.1)
        results.append(u.x.array)
    assert results[0] == pytest.approx(results[1], abs=1e-13)


def test_rounding_in_the_mesh_does_not_matter(shared_path):
    u, _, stepper = heat(interval(7))
    stepper.step(0.1)
    stepper.save(shared_path / "run")
    w, _, resumed = heat(lagrange(line_through(np.arange(8)[::-1] * 0.1 / 0.7)))
    resumed.load(shared_path / "run")
    assert frac.errornorm(w, 0) == pytest.approx(frac.errornorm(u, 0), rel=1e-13)


def test_a_mesh_with_a_crack_is_saved(shared_path):
    V = lagrange(mesh_from([0, 0.5, 0.5, 1], [[0, 1], [2, 3]]))
    (u, _, stepper), (w, _, resumed) = heat(V), heat(V)
    u.x.array[:] = np.arange(len(u.x.array))
    u.x.scatter_forward()
    stepper.save(shared_path / "run")
    resumed.load(shared_path / "run")
    assert (w.x.array == u.x.array).all()


def flipped(data, position):
    return data[:position] + bytes([data[position] ^ 1]) + data[position:][1:]


def with_reaction():
    u, v, t = unknowns(interval(5), sine)
    F = (frac.Dt(u, 0.5) + u) * v * ufl.dx + diffusion(u, v)
    return u, t, frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(u.function_space)])


@pytest.mark.parametrize(
    ("damage", "build", "message"),
    [
        (lambda data: b"", None, "not a frac_dolfinx restart file"),
        (lambda data: b"PK\3\4" + data, None, "not a frac_dolfinx restart file"),
        (lambda data: data[:12], None, "truncated"),
        (lambda data: data[:200], None, "truncated"),
        (lambda data: data[:-8], None, "truncated"),
        (lambda data: flipped(data, 100), None, "damaged"),
        (lambda data: flipped(data, -3), None, "damaged"),
        (lambda data: data[:8] + b"\4" + data[9:], None, "format 4"),
        (None, lambda: heat(interval(6)), "another mesh"),
        (None, lambda: heat(lagrange(line_through(np.linspace(0, 1, 6) ** 2))), "another mesh"),
        (None, lambda: heat(interval(5, 2)), "another space"),
        (None, lambda: heat(interval(5), 0.6), "another equation"),
        (None, with_reaction, "another equation"),
        (None, lambda: heat(interval(5), scheme=frac.LiWuDing()), "another scheme"),
    ],
)
def test_a_wrong_file_is_refused_and_changes_nothing(shared_path, damage, build, message):
    path, saved = shared_path / "run", heat(interval(5))[2]
    saved.run(TIMES[:5])
    saved.save(path)
    if damage:
        on_first_rank(lambda: path.write_bytes(damage(path.read_bytes())))
    (u, t, stepper), (untouched, _, twin) = (
        (build or (lambda: heat(interval(5))))() for _ in range(2)
    )
    stepper.step(0.5)
    with pytest.raises(ValueError, match=message):
        stepper.load(path)
    stepper.step(0.5)
    twin.run([0.5, 1])
    assert t.value == 1
    assert frac.errornorm(u, 0) == pytest.approx(frac.errornorm(untouched, 0), rel=1e-13)


def test_swapped_operators_and_changed_factors_inside_dt_are_another_equation(shared_path):
    def build(first, second, density):
        u, v, t = unknowns(V := interval(5), sine)
        F = frac.Dt(fem.Constant(V.mesh, density) * u, 0.5) * v * ufl.dx
        F -= frac.Riesz(V, first)(u, v) + 10 * frac.Riesz(V, second)(u, v)
        return frac.TimeStepper(F, u, t, bcs=[frac.zero_boundary(V)])

    build(0.5, 1.5, 1.0).save(shared_path / "run")
    for arguments in [(1.5, 0.5, 1.0), (0.5, 1.5, 5.0)]:
        with pytest.raises(ValueError, match="another equation"):
            build(*arguments).load(shared_path / "run")


def test_another_element_and_another_function_inside_dt_are_refused(shared_path):
    def build(family, density):
        u, v, t = unknowns(fem.functionspace(square(3).mesh, (family, 1)))
        rho = unknowns(square(3), density)[0]
        return frac.TimeStepper((ufl.inner(frac.Dt(rho * u, 0.5), v) - v[0]) * ufl.dx, u, t)

    build("N1curl", lambda x: 1 + x[0]).save(shared_path / "run")
    build("N1curl", lambda x: 1 + x[0]).load(shared_path / "run")
    with pytest.raises(ValueError, match="another element"):
        build("RT", lambda x: 1 + x[0]).load(shared_path / "run")
    for density in (lambda x: 2 + x[0], lambda x: 2 - x[0], lambda x: 1 + x[1]):
        with pytest.raises(ValueError, match="Function inside Dt"):
            build("N1curl", density).load(shared_path / "run")


def test_a_failed_write_is_explained_and_keeps_the_earlier_file(shared_path):
    _, t, stepper = heat(interval(500))
    stepper.save(shared_path / "run")
    stepper.run(TIMES[:20])
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"could not be written.*unchanged"):
            stepper.save(shared_path / "run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    COMM.barrier()
    assert os.listdir(shared_path) == ["run"]
    stepper.load(shared_path / "run")
    assert t.value == 0


def test_a_bad_path_raises_on_all_ranks(shared_path):
    stepper = heat(interval(5))[2]
    with pytest.raises(FileNotFoundError):
        stepper.load(shared_path / "absent")
    on_first_rank((shared_path / "file").touch)
    with pytest.raises(OSError, match="file"):
        stepper.save(shared_path / "file" / "run")


@pytest.mark.serial
def test_a_kill_during_save_leaves_the_earlier_file_whole(tmp_path):
    script = """
import os, signal, sys
from problems import heat, interval
stepper = heat(interval(5))[2]
stepper.step(0.1)
stepper.save(sys.argv[1])
stepper.step(0.1)
os.replace = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
stepper.save(sys.argv[1])
"""
    result = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "run"], env=child_environment()
    )
    assert result.returncode == -signal.SIGKILL
    _, t, stepper = heat(interval(5))
    stepper.load(tmp_path / "run")
    assert t.value == 0.1
    stepper.save(tmp_path / "run")
    assert os.listdir(tmp_path) == ["run"]


def materials(first, where):
    """Return a stepper with two tagged halves. `first` is the tag of the left one."""
    u, v, t = unknowns(V := square(4))
    dim = 2 if where == "dx" else 1
    entities = mesh.locate_entities(V.mesh, dim, lambda x: x[0] > -1)
    is_left = np.isin(entities, mesh.locate_entities(V.mesh, dim, lambda x: x[0] < 0.6))
    values = np.where(is_left, first, 3 - first).astype(np.int32)
    part = ufl.Measure(where, subdomain_data=mesh.meshtags(V.mesh, dim, entities, values))
    source = ufl.avg(v) if where == "dS" else v
    return frac.TimeStepper(frac.Dt(u, 0.8) * v * ufl.dx - source * part(1), u, t)


@pytest.mark.parametrize("where", ["dx", "ds", "dS"])
def test_a_file_is_refused_after_the_tags_have_changed_places(shared_path, where):
    materials(1, where).save(shared_path / "run")
    materials(1, where).load(shared_path / "run")
    with pytest.raises(ValueError, match=rf"other tags.*{where}\(1\)"):
        materials(2, where).load(shared_path / "run")


def test_a_full_disk_is_named(shared_path, monkeypatch):
    usage = shutil.disk_usage(shared_path)._replace(free=50)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match="No space left"):
        heat(interval(5))[2].save(shared_path / "run")


def test_loading_needs_memory_only_for_a_ranks_own_dofs(shared_path):
    def peak_of_reading(comm, path):
        keys = scramble(np.arange(count := 100_000), comm.rank)
        file.write(comm, path, {}, {"": file.Section(keys, [np.arange(count, dtype=float)], True)})
        tracemalloc.start()
        values = file.read_vectors(comm, path, *file.read_header(comm, path), "", keys[::-1])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert (values[0] == np.arange(count)[::-1]).all()
        return peak

    if COMM.size < 3:
        pytest.skip("compares two ranks with more")
    pair = COMM.Split(COMM.rank // 2)
    on_two = COMM.bcast(peak_of_reading(pair, shared_path / f"pair {COMM.rank // 2}"))
    pair.Free()
    assert peak_of_reading(COMM, shared_path / "all") < 1.02 * on_two
