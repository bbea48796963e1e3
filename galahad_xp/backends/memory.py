"""How much memory the host has to spare."""

import math
import os
import sys

import numpy as np


def allowance() -> float:
    """The bytes that one factorization may take: half of what the machine and this process's limits leave."""
    if sys.platform == "win32":
        return 8e9
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(physical, _first_number("/sys/fs/cgroup/memory.max") or math.inf, address_space()) / 2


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
