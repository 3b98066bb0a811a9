"""How much memory the machine, a container or a scheduler lets this process have."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

if sys.platform != "win32":
    import resource

_ASSUMED_BYTES = 16e9  # where the system will not say: a common size for a laptop
_MOUNT_ROOT, _MOUNT_POINT = 3, 4  # columns of /proc/self/mountinfo
_ALL_PAGES, _DATA_PAGES = 0, 5  # columns of /proc/self/statm


def usable_bytes() -> float:
    return min(_fixed_bytes(), _left_by_ulimit())


@cache
def _fixed_bytes() -> float:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return _ASSUMED_BYTES
    return min(total, cgroup_bytes(Path("/")))


def cgroup_bytes(root: Path) -> float:
    """Return the lowest limit of this process's cgroups and their parents, where Slurm sets it."""
    groups = {"": "/", "memory": "/"}  # by controller; version 2 names none
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        groups.update(dict.fromkeys(controllers.split(","), group))
    limits = [math.inf]
    for controller, top, folder in _mounts(root):
        group_path = PurePosixPath(groups[controller])
        inside = group_path.relative_to(top) if group_path.is_relative_to(top) else PurePosixPath()
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for level in (inside, *inside.parents):
            with suppress(ValueError):  # no such file, or "max"
                limits.append(int(_text(root / folder.lstrip("/") / level / name)))
    return min(limits)


def _mounts(root: Path) -> list[tuple[str, str, str]]:
    """Return the controller, the topmost visible cgroup and the folder of each cgroup mount."""
    mounts = []
    for line in _text(root / "proc/self/mountinfo").splitlines():
        place, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"]:
            mounts.append(("", place[_MOUNT_ROOT], place[_MOUNT_POINT]))
        elif system[:1] == ["cgroup"] and "memory" in system[-1].split(","):
            mounts.append(("memory", place[_MOUNT_ROOT], place[_MOUNT_POINT]))
    return mounts or [("", "/", "/sys/fs/cgroup"), ("memory", "/", "/sys/fs/cgroup/memory")]


def _left_by_ulimit() -> float:
    """Return the bytes that `ulimit -v` and `-d` leave, after all that is mapped already."""
    left = math.inf
    if sys.platform != "win32":
        columns = {resource.RLIMIT_AS: _ALL_PAGES, resource.RLIMIT_DATA: _DATA_PAGES}
        for kind, column in columns.items():
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                pages = _text(Path("/proc/self/statm")).split()
                used = int(pages[column]) * resource.getpagesize() if pages else 0
                left = min(left, max(limit - used, 0))
    return left


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
