"""A batch of changes to a collection, and the conditions under which it applies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import select

from archops.core import holdings
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, below, parents
from archops.core.errors import Clash, Refused, Stale
from archops.storage.contract import Info, Key, Store
from archops.storage.names import printable

MOST = 10_000
"""Changes in one batch."""
LONGEST_PATH = 4000


class Source(NamedTuple):
    """Where a new version's bytes wait, how they look there, and the digests from one read of them."""

    store: Store
    key: Key
    info: Info
    digests: Mapping[str, bytes]


@dataclass(frozen=True)
class Change:
    path: bytes
    source: Source | None = None
    """None deletes the file. Its versions stay."""
    base: int | None = None
    """The version that must be current; 0 for none; None for whichever."""
    mtime_ns: int | None = None
    mode: int | None = None
    media_type: str | None = None
    uid: str | None = None
    """The id of a new file."""


def check_path(path: bytes) -> bytes:
    if len(path) > LONGEST_PATH or b"\0" in path or {b"", b".", b".."} & set(path.split(b"/")):
        raise Refused(
            f'"{printable(path[:200])}" is no path: it must be relative, of {LONGEST_PATH:,} bytes at most, '
            'and have no empty part, "." or "..".'
        )
    return path


def check_batch(paths: Sequence[bytes]) -> None:
    if not 1 <= len(paths) <= MOST:
        raise Refused(f"a batch has from 1 to {MOST:,} changes.")
    if len(set(map(check_path, paths))) < len(paths):
        raise Refused("a batch names each path once.")


def current(version: Version | None) -> int:
    return version.number if version and version.superseded_at is None else 0


def latest_versions(tx: Tx, collection_id: int, changes: Sequence[Change]) -> dict[bytes, Version]:
    """Of the batch's files. Raise `Stale` or `Clash` unless every change applies."""
    latest = holdings.known(tx, collection_id, [change.path for change in changes])[1]
    for change in changes:
        if why := tx.unfit(change.path):
            raise Refused(f'"{printable(change.path[:200])}": {why}.')
        now = current(latest.get(change.path))
        if change.base not in (None, now) or not (now or change.source):
            state = f"is at version {now}" if now else "does not exist"
            raise Stale(f'"{printable(change.path)}" {state}, which is not what the change expects.')
    _must_be_a_tree(tx, collection_id, changes, latest)
    return latest


def _must_be_a_tree(
    tx: Tx, collection_id: int, changes: Sequence[Change], latest: Mapping[bytes, Version]
) -> None:
    f, e = t.file.c, t.tree_entry.c
    going = {change.path for change in changes if not change.source}
    coming = {c.path for c in changes if c.source and not current(latest.get(c.path))}
    folders = sorted({parent for path in coming for parent in parents(path)})
    clashes = coming.intersection(folders)
    for start in range(0, len(folders), MOST):
        files, entries = holdings.occupied(tx, collection_id, folders[start : start + MOST])
        links = select(e.path).where(
            e.collection_id == collection_id, e.path.in_(entries), e.target.is_not(None)
        )
        clashes |= (files - going) | {row.path for row in tx.rows(links.where(e.superseded_at.is_(None)))}
    inside = (
        select(f.path)
        .join(t.version)
        .where(f.collection_id == collection_id, t.version.c.superseded_at.is_(None))
    )
    for path in coming:
        rows = tx.rows(inside.where(below(f.path, path)).limit(len(going) + 1))
        clashes |= {path} if any(row.path not in going for row in rows) else set()
    if clashes:
        raise Clash(
            f'"{printable(min(clashes))}" cannot be both a directory and a file or link.', min(clashes)
        )
