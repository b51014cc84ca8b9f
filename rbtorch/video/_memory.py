"""How much memory this process can still take."""

import os
import re
import sys
from pathlib import Path

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Bytes: the least of the machine's memory, what is free of it, and a container's limit."""
    limits = [sys.maxsize]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if free := re.search(r"MemAvailable:\s*(\d+) kB", _text("/proc/meminfo")):
        limits.append(1024 * int(free[1]))
    limits += [int(text) for text in map(_text, _CGROUP_LIMITS) if text.isdigit()]
    return min(limits)


def _text(path: str) -> str:
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""
