"""How much memory this process can still take."""

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Bytes: the least of the machine's memory, what is free of it, and any container's room."""
    limits = [sys.maxsize, *_room_in_cgroups()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if free := re.search(r"MemAvailable:\s*(\d+) kB", _text(_PROC / "meminfo")):
        limits.append(1024 * int(free[1]))
    return min(limits)


def _room_in_cgroups() -> Iterator[int]:
    """A limit on any group above ours binds us too. The page cache gives way, so it is free."""
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, file, used = (
            (_CGROUPS / "memory", "memory.limit_in_bytes", "total_rss")
            if controllers
            else (_CGROUPS, "memory.max", "anon")
        )
        own = PurePosixPath(name.lstrip("/"))
        for group in (own, *own.parents):
            if (limit := _text(root / group / file)).isdigit():
                taken = re.search(
                    rf"^{used} (\d+)", _text(root / group / "memory.stat"), re.MULTILINE
                )
                yield max(int(limit) - int(taken[1] if taken else 0), 0)


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
