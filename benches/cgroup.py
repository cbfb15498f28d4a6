"""A memory cap for one process, with either version of cgroups."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

MOUNT = Path("/sys/fs/cgroup")
IS_VERSION_2 = (MOUNT / "cgroup.controllers").exists()


@dataclass
class Cgroup:
    folder: Path

    def wrap(self, command: list[str]) -> list[str]:
        return ["sh", "-ec", f'echo $$ > {self.folder}/cgroup.procs; exec "$@"', "-", *command]

    def peak_megabytes(self) -> float:
        """With the kernel's share. Version 1 counts sockets apart, and their peak is added."""
        names = ["memory.peak"] if IS_VERSION_2 else ["memory.max_usage_in_bytes", "memory.kmem.tcp.max_usage_in_bytes"]
        return sum(int((self.folder / name).read_text()) for name in names) / 1e6


def parent() -> Path:
    if IS_VERSION_2:
        # There a group with processes in it cannot have children with limits.
        return MOUNT
    own = next(line for line in Path("/proc/self/cgroup").read_text().splitlines() if ":memory:" in line)
    return MOUNT / "memory" / own.split(":", 2)[2].lstrip("/")


@contextmanager
def capped(megabytes: int) -> Iterator[Cgroup]:
    """Its processes must have ended before it is left."""
    folder, limit = parent() / f"doorstep-bench-{os.getpid()}", str(megabytes << 20)
    folder.mkdir()
    try:
        if IS_VERSION_2:
            settings = {"memory.max": limit, "memory.swap.max": "0"}
        else:
            settings = {"memory.limit_in_bytes": limit, "memory.kmem.tcp.limit_in_bytes": limit}
            settings["memory.swappiness"] = "0"
        for name, value in settings.items():
            (folder / name).write_text(value)
        yield Cgroup(folder)
    finally:
        folder.rmdir()
