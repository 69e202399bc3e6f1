"""All that the engine takes from the world around it. A test or a drill passes its own."""

import getpass
import os
import random
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from archops.config.schema import ArchiveSettings
from archops.core.catalogue.contract import Catalogue
from archops.core.catalogue.database import open_catalogue
from archops.core.presence import LockFiles, Presence
from archops.storage.clock import Clock, WallClock
from archops.storage.contract import Spec, Store
from archops.storage.local.store import LocalStore
from archops.storage.registry import open_store
from archops.storage.tree import Tree


def _user() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        return f"uid {os.getuid()}"


def _open_tree(path: str) -> Tree:
    return LocalStore(Spec(path, path))


def launch_worker(directory: Path) -> None:
    """Start a worker that outlives this terminal, and exits when its jobs have ended."""
    with (directory / "worker.log").open("ab") as log:
        subprocess.run(  # the shell's `&` orphans the worker, so no process has to reap it
            ["/bin/sh", "-c", '"$@" &', "sh", sys.executable, "-P", "-m", "archops.console.cli.main",
             "-A", str(directory), "worker", "--on-demand"],
            stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd="/", start_new_session=True, check=True,
        )  # fmt: skip


@dataclass(frozen=True)
class Pace:
    """How work is cut up and how often it reports."""

    items: int = 1000
    reads: int = 3000
    """In place of `items`, for a batch that only reads."""
    bytes: int = 256 << 20
    small_bytes: int = 12 << 20
    """Of files small enough to be held in memory."""
    pulse: float = 1.0
    lease: float = 120.0
    probe_timeout: float = 20.0
    poll: float = 1.0
    """How often an idle worker looks for jobs that others have filed."""
    block: int = 1 << 20
    """The smallest block. Files that are larger get block digests; with 0, none does."""


@dataclass(frozen=True)
class Surroundings:
    clock: Clock = field(default_factory=WallClock)
    rng: random.Random = field(default_factory=random.SystemRandom)
    actor: str = field(default_factory=_user)
    open_store: Callable[[str, Spec], Store] = open_store
    open_tree: Callable[[str], Tree] = _open_tree
    presence: Callable[[Path], Presence] = LockFiles
    launch_worker: Callable[[Path], None] = launch_worker
    pace: Pace = field(default_factory=Pace)
    open_catalogue: Callable[[Path, ArchiveSettings, bool], Catalogue] = open_catalogue

    def new_id(self) -> str:
        return f"{self.rng.getrandbits(128):032x}"

    def new_ids(self, count: int) -> list[str]:
        """They begin alike, so that they go onto a few pages of an index and not onto one each."""
        ids = [self.new_id() for _ in range(count)]
        return [ids[0][:6] + each[6:] for each in ids]
