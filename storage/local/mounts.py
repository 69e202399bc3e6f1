"""Where a directory really is, whatever links and bind mounts lead to it."""

import os
import re
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from archops.storage.layout import MARKER

NETWORK = frozenset({"nfs", "nfs4", "cifs", "smb3", "smbfs", "9p", "afs", "ceph", "lustre", "fuse.sshfs"})
_SYNCFS = frozenset({"ext3", "ext4", "xfs", "btrfs", "f2fs", "tmpfs"})


@dataclass(frozen=True)
class Whereabouts:
    device: str
    filesystem: str
    path: PurePosixPath
    """From the top of the file system, not of the mount."""

    def within(self, other: "Whereabouts") -> bool:
        return self.device == other.device and self.path.is_relative_to(other.path)

    @property
    def has_syncfs(self) -> bool:
        """Whether `syncfs` is known to flush. On FUSE, for one, it does nothing."""
        return self.filesystem in _SYNCFS


def whereabouts(path: str | Path, *, resolve: bool = True) -> Whereabouts:
    """Without `resolve`, this touches only /proc, so it cannot hang on a dead mount."""
    real = PurePosixPath(os.path.realpath(path) if resolve else path)
    found, depth = Whereabouts("", "", real), 0
    try:
        table = Path("/proc/self/mountinfo").read_bytes()
    except OSError:
        return found
    for line in table.splitlines():
        fields = line.split(b" ")
        top, point = _unescape(fields[3]), _unescape(fields[4])
        if real.is_relative_to(point) and len(point.parts) >= depth:
            depth = len(point.parts)
            filesystem = fields[fields.index(b"-") + 1].decode()
            found = Whereabouts(fields[2].decode(), filesystem, top / real.relative_to(point))
    return found


def contains(outer: str | Path, inner: str | Path) -> bool:
    """Whether `inner` is `outer` or lies below it."""
    by_name = Path(os.path.realpath(inner)).is_relative_to(os.path.realpath(outer))
    return by_name or whereabouts(inner).within(whereabouts(outer))


def overlap(one: str | Path, other: str | Path) -> bool:
    return contains(one, other) or contains(other, one)


def _unescape(field: bytes) -> PurePosixPath:
    return PurePosixPath(os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), field)))


def store_around(path: Path) -> Path | None:
    """The nearest directory above `path` that has a store's marker. `path` must have no link on its way."""
    return next((above for above in path.parents if os.path.lexists(above / MARKER.decode())), None)
