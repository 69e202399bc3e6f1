"""What to do about one path, from how it is here, how it was at the last sync, and how it is in the archive."""

from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

from archops.storage.contract import Info


class Here(NamedTuple):
    info: Info
    digests: Mapping[str, bytes]


class Base(NamedTuple):
    """As of the last sync. With a `ctime_ns`, a file that looks the same is not read."""

    algorithm: str
    digest: bytes
    size: int
    mtime_ns: int | None = None
    ctime_ns: int | None = None


class There(NamedTuple):
    """A file's latest version."""

    version: int
    deleted: bool
    algorithm: str
    digest: bytes
    size: int
    mtime_ns: int | None
    mode: int | None
    lost: bool = False


class Step(Enum):
    NOTHING = "nothing"
    UPLOAD = "upload"
    DOWNLOAD = "download"
    DELETE_HERE = "delete here"
    DELETE_THERE = "delete there"
    KEEP_BOTH = "keep both"
    ROTTEN = "rotten here"
    VANISHED = "vanished there"


def decide(here: Here | None, base: Base | None, there: There | None) -> tuple[Step, bool]:
    """The step, and whether it settles a conflict. Only a deletion that the archive has on record deletes here."""

    def is_here(other: Base | There | None) -> bool:
        return here.digests.get(other.algorithm) == other.digest if here and other else not (here or other)

    live = None if there is None or there.deleted else there
    if is_here(live):
        return (Step.UPLOAD if live and live.lost else Step.NOTHING), False
    if here and base and not is_here(base) and here.info[:2] == base[2:4]:
        return Step.ROTTEN, False
    if there is None and is_here(base):
        return Step.VANISHED, False
    if there is None or (live and live[2:4]) == (base and base[:2]):
        return (Step.UPLOAD if here else Step.DELETE_THERE), False
    if is_here(base):
        return (Step.DOWNLOAD if live else Step.DELETE_HERE), False
    return (Step.KEEP_BOTH if here and live else Step.UPLOAD if here else Step.DOWNLOAD), True
