"""The limits that a batch system, a container or `ulimit` sets on this process. No limit is `math.inf`."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNTS = Path("/sys/fs/cgroup")


def cpu_quota() -> float:
    """How many cores' worth of time the process's cgroups allow."""
    quotas = [math.inf]
    for group in _cgroups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(
            group / "cpu.cfs_period_us"
        )
        if len(words) == 2 and words[0].isdigit():  # no quota is "max" in v2 and -1 in v1
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def memory_left() -> float:
    """Bytes that the process's cgroups still allow."""
    left = [math.inf]
    for group in _cgroups("memory"):
        words = _words(group / "memory.stat")
        counts = dict(zip(words[::2], words[1::2], strict=False))
        # Cached files count against the limit too, but give way when it is reached. Those in tmpfs do not.
        names = ("anon", "shmem") if "anon" in counts else ("total_rss", "total_shmem")
        used = sum(int(counts.get(name, 0)) for name in names)
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            left += [int(word) - used for word in _words(group / name) if word.isdigit()]
    return min(left)


def slurm_memory_left() -> float:
    """Bytes that remain of what the job asked SLURM for, which no cgroup need enforce."""
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if not (mebibytes := per_node or per_cpu * cpus):  # --mem=0 asks for all of the node's
        return math.inf
    import psutil

    return mebibytes * 2**20 - psutil.Process().memory_info().rss


def address_space_left() -> float:
    """Bytes that `ulimit -v` still allows."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return math.inf
    import psutil

    return limit - psutil.Process().memory_info().vms


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of the process's own cgroup and of all above it, in v1 and in v2."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        mount = _MOUNTS / controller if controllers else _MOUNTS
        names = [name for name in path.split("/") if name]
        while names and not (mount / names[0]).is_dir():  # a container sees only its own branch
            del names[0]
        for depth in range(len(names) + 1):
            yield mount.joinpath(*names[:depth])


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
