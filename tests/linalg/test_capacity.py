"""A matrix is refused if it exceeds any limit on the memory."""

import resource

import psutil
import pytest
from problems import COMM, interval

import frac_dolfinx as frac
from frac_dolfinx.linalg import capacity

pytestmark = [pytest.mark.mpi, pytest.mark.lowest]

# The line in /proc/self/cgroup, the folder of the hierarchy, and the names of limit and use.
CGROUPS = {
    "v2": ("0::/slurm/job_1/task_0", "", "memory.max", "max", "anon"),
    "v1": ("4:memory:/slurm/job_1/task_0", "memory", "memory.limit_in_bytes", 2**63, "total_rss"),
}


@pytest.mark.parametrize("version", CGROUPS)
def test_the_limit_of_a_slurm_job_counts_less_what_the_job_uses(version, tmp_path, monkeypatch):
    line, hierarchy, limit_file, unlimited, use_field = CGROUPS[version]
    (tmp_path / "cgroup").write_text(f"1:cpu,cpuacct:/\n{line}\n")
    for group, limit in {"slurm/job_1": 500_000_000, "slurm/job_1/task_0": unlimited}.items():
        (folder := tmp_path / hierarchy / group).mkdir(parents=True)
        (folder / limit_file).write_text(f"{limit}\n")
        (folder / "memory.stat").write_text(f"cache 90000000\n{use_field} 400000000\n")
    monkeypatch.setattr(capacity, "_OWN_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(capacity, "_CGROUP_ROOT", tmp_path)
    with pytest.raises(MemoryError, match=r"needs 0.2 GB on a node that has 0.1 GB"):
        _ = frac.Riesz(interval(5000), 1.5).matrix


def test_ulimit_counts_on_each_rank():
    V, limits = interval(20_000), resource.getrlimit(resource.RLIMIT_AS)
    if COMM.rank == COMM.size - 1:
        resource.setrlimit(
            resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 5 * 10**8, limits[1])
        )
    try:
        with pytest.raises(MemoryError, match=r"ulimit -v that has 0.5 GB"):
            _ = frac.Riesz(V, 1.5).matrix
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
