"""Who is alive. What a holder claimed is free again once it is known dead, and not before."""

import fcntl
import os
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from archops.core.errors import CatalogueError


class Presence(Protocol):
    def enter(self, holder: str) -> None: ...

    def leave(self, holder: str) -> None: ...

    def alive(self, holder: str) -> bool:
        """False only if `holder` will never act again. A stalled holder is alive."""


class LockFiles:
    """A holder keeps a file locked, and the kernel unlocks it however the process ends."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._held: dict[str, int] = {}

    def enter(self, holder: str) -> None:
        try:
            self._directory.mkdir(exist_ok=True)
            fd = os.open(self._directory / holder, os.O_RDWR | os.O_CREAT, 0o644)
            fcntl.flock(fd, fcntl.LOCK_EX)
        except OSError as error:
            raise CatalogueError(
                f"cannot write to {self._directory}: {error.strerror}.\n"
                "No work was started. Check the disk and the permissions of the archive directory."
            ) from None
        self._held[holder] = fd

    def leave(self, holder: str) -> None:
        with suppress(OSError):
            (self._directory / holder).unlink()
        os.close(self._held.pop(holder))

    def alive(self, holder: str) -> bool:
        if holder in self._held:
            return True
        try:
            with (self._directory / holder).open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except FileNotFoundError:
            return False
        except OSError:
            return True
        return False
