import math
import resource
from pathlib import Path

import pytest

from faithful_sa.core.inputs import as_steps
from faithful_sa.core.machine import cgroup_bytes
from faithful_sa.core.memory import LIMIT_VARIABLE, memory_limit, require_memory

V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("groups", "mount", "files", "expected"),
    [
        ("0::/", "/ /cg rw - cgroup2 none rw", {f"cg/{V2}": 5}, 5),
        ("0::/a", "/ /cg rw - cgroup2 none rw", {f"cg/a/{V2}": "max", f"cg/b/{V2}": 1}, math.inf),
        (
            "0::/job/step/task",
            "/ /cg rw shared:9 - cgroup2 none rw",
            {f"cg/job/{V2}": 7, f"cg/job/step/{V2}": 9, f"cg/job/step/task/{V2}": "max"},
            7,
        ),
        (
            "5:cpu:/other\n4:hugetlb,memory:/job/step\n0::/",
            "/ /cg rw - cgroup none rw,hugetlb,memory",
            {f"cg/{V1}": 2**63 - 4096, f"cg/job/{V1}": 3, f"cg/other/{V1}": 1},
            3,
        ),
        ("4:memory:/box/a", "/box /cg rw - cgroup none rw,memory", {f"cg/a/{V1}": 4}, 4),
        ("", "", {f"sys/fs/cgroup/memory/{V1}": 6}, 6),
    ],
)
def test_the_lowest_cgroup_limit_counts(tmp_path, groups, mount, files, expected):
    process = {"proc/self/cgroup": groups, "proc/self/mountinfo": f"36 32 0:33 {mount}"}
    for name, content in (files | process).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert cgroup_bytes(tmp_path) == expected


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux")
def test_ulimit_counts_less_what_is_mapped(monkeypatch):
    monkeypatch.delenv(LIMIT_VARIABLE, raising=False)
    before = resource.getrlimit(resource.RLIMIT_AS)
    mapped = int(Path("/proc/self/status").read_text().split("VmSize:")[1].split()[0]) * 1024
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 400_000_000, before[1]))
    try:
        assert memory_limit() == pytest.approx(3e8, rel=0.1)
        with pytest.raises(ValueError, match="would need about"):
            require_memory(5e7, "This")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_steps_have_a_limit():
    assert as_steps(1e12, "steps") == 10**12
    for steps in (10**12 + 1, 1e15):
        with pytest.raises(ValueError, match="max_steps must be at most 1e12"):
            as_steps(steps, "max_steps")
