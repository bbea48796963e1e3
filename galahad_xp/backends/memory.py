"""How much memory the host has to spare."""

import ctypes
import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np


def allowance() -> float:
    """The bytes that one factorization may take: half of what the machine and this process's limits leave."""
    if sys.platform == "win32":
        return _windows_memory() / 2
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(physical, group_limit(), address_space()) / 2


def _windows_memory() -> float:
    """MEMORYSTATUSEX is its own size in the low half of a word, and then the physical memory and six more words."""
    status = (ctypes.c_uint64 * 8)(64)
    kernel = ctypes.windll.kernel32  # type: ignore[attr-defined]
    return status[1] if kernel.GlobalMemoryStatusEx(status) else 16e9


@cache
def group_limit(root: str = "/sys/fs/cgroup", membership: str = "/proc/self/cgroup") -> float:
    """The least limit on this process's control group and those above it, as Slurm and containers set them."""
    files = [Path(root, "memory.max")]
    with suppress(OSError):
        for line in Path(membership).read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                name = "memory.limit_in_bytes" if controllers else "memory.max"  # in version 1, and in version 2
                own = Path(group.lstrip("/"))
                files += [Path(root, controllers, folder, name) for folder in (own, *own.parents)]
    return min(_first_number(str(file)) or math.inf for file in files)


def address_space() -> float:
    """The bytes that are left under a cap on this process's address space."""
    if sys.platform == "win32":
        return math.inf
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    used = os.sysconf("SC_PAGE_SIZE") * _first_number("/proc/self/statm")
    return math.inf if cap == resource.RLIM_INFINITY else cap - used


def _first_number(path: str) -> int:
    try:
        with open(path) as file:
            return int(file.read().split()[0])
    except (OSError, ValueError):
        return 0


def keep_heap_warm() -> None:
    """Free one large block, without touching it. glibc then recycles arrays up to that size, as it would after any
    large temporary. Otherwise each is mapped afresh, and its page faults take longer than its arithmetic."""
    np.empty(4_000_000)
