"""The memory that a process may use."""

import pytest

from zoo.sampling._fit import _limit


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("", {"memory.max": 2000}),
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 2000, "slurm/memory.max": 9000}),
        ("0::/job", {"job/memory.max": 2000, "memory.max": "max", "other/memory.max": 10}),
        ("5:cpu,memory:/pbs/7\n3:cpuset:/", {"memory/pbs/7/memory.limit_in_bytes": 2000}),
        ("4:memory:/docker/unmounted", {"memory/memory.limit_in_bytes": 2000}),
    ],
)
def test_the_least_limit_of_its_own_groups_counts(membership, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": x for name, x in files.items()}
    for name, content in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert _limit(tmp_path) == 2000
