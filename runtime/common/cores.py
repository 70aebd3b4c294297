"""How many threads to use: the cores that this process may run on, within any container's quota."""

import math
import os
from pathlib import Path

from runtime.common.arguments import at_least_one

#: One frame has too little work to keep more threads than this busy.
_MOST_DEFAULT_THREADS = 4
#: Where Linux keeps the settings of control groups, by which a container is limited.
_GROUPS_FOLDER = Path("/sys/fs/cgroup")
#: Lists this process's control groups, a line each, as "number:controllers:group".
_OWN_GROUPS = Path("/proc/self/cgroup")


def thread_count(threads: int | None) -> int:
    """The threads that were asked for, or by default the cores that may be used, up to four.

    It is never more than there are cores. The threads meet at barriers, so a spare one only holds the rest up.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if threads is not None:
        return min(cores, at_least_one("threads", threads))
    usable = min(cores, _MOST_DEFAULT_THREADS, _quota_cores())
    return max(int(usable), 1)


def _quota_cores() -> float:
    """The cores' worth of time that this process's control groups allow. A group's parents limit it too."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return math.inf
    cores = math.inf
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2 of control groups has one tree for all controllers
                cores = min(cores, _read_quota(_GROUPS_FOLDER / folder, "cpu.max"))
            elif "cpu" in controllers.split(","):
                cores = min(
                    cores, _read_quota(_GROUPS_FOLDER / "cpu" / folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
                )
    return cores


def _read_quota(folder: Path, *files: str) -> float:
    """A group's quota over its period. The files hold those two numbers, and a quota of "max" or -1 is no limit."""
    try:
        words = " ".join((folder / name).read_text() for name in files).split()
        quota, period = map(int, words)
    except (OSError, ValueError):
        return math.inf
    return quota / period if quota > 0 else math.inf
