"""Writes a collection's manifest from the catalogue, and puts any export in its place safely."""

import filecmp
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from sqlalchemy import ColumnElement, func, or_, select

from archops.config import files
from archops.config.units import counted
from archops.core import health
from archops.core.catalogue import outward as o
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.estate import Estate
from archops.core.exchange.claims import ALGORITHMS
from archops.core.exchange.writers import Format, Row
from archops.storage.local.mounts import contains
from archops.storage.names import printable

_f, _v, _d = t.file.c, t.version.c, o.digest.c
_NAMED = 20


def must_be_outside(engine: Engine, estate: Estate, path: str) -> None:
    for view in estate.present():
        if view.settings.location.startswith("/") and contains(view.settings.location, path):
            raise Refused(f'{printable(path)} lies in store "{view.name}". Name a place outside the stores.')
    own = filter(None, (engine.catalogue.path, engine.directory / files.ARCHIVE_FILE))
    if os.path.realpath(path) in map(os.path.realpath, own) or contains(engine.directory / "stores", path):
        raise Refused(f"{printable(path)} is a part of the archive. Name another place.")


@contextmanager
def new_file(destination: str | Path, overwrite: bool) -> Iterator[IO[bytes]]:
    """A file that gets its name only once it is whole. Other bytes at that name stay, unless `overwrite`."""
    path, shown = Path(destination).absolute(), printable(os.fspath(destination))
    if path.exists() and not path.is_file():
        raise Refused(f"{shown} is not a plain file. Name a file, or - for standard output.")
    draft = path.with_name(f".archops-export-{os.getpid()}")
    try:
        file = draft.open("wb")
    except OSError as error:
        raise Refused(f"cannot write {shown}: {error.strerror}. Check its directory.") from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if (
            os.path.lexists(path)
            and not overwrite
            and not (path.exists() and filecmp.cmp(draft, path, False))
        ):
            raise Refused(f"{shown} exists, and was left as it is. Name another file, or add --overwrite.")
        draft.replace(path)
        files.flush_directory(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def _live(collection_id: int, as_of: float | None) -> list[ColumnElement[bool]]:
    if as_of is None:
        return [_f.collection_id == collection_id, _v.superseded_at.is_(None)]
    ended = or_(_v.superseded_at.is_(None), _v.superseded_at > as_of)
    return [_f.collection_id == collection_id, _v.created_at <= as_of, ended]


def choose_algorithm(tx: Tx, collection: str, shape: Format, wanted: str | None) -> str:
    """One that every file has a digest of: SHA-256 if possible. Raise `Refused` if there is none."""
    owner, allowed = tx.estate.collection(collection), shape.algorithms or ALGORITHMS
    if wanted and wanted not in allowed:
        raise Refused(f"this format cannot carry {wanted}. It has: {', '.join(allowed)}.")
    lacking = {}
    for name in [wanted] if wanted else dict.fromkeys(("sha256", owner.level.digest, *allowed)):
        further = select(_d.value).where(_d.version_id == _v.id, _d.algorithm == name)
        without = select(func.count()).select_from(t.file.join(t.version))
        if name in allowed:
            lacking[name] = tx.value(
                without.where(*_live(owner.id, None), _v.algorithm != name, ~further.exists())
            )
            if not lacking[name]:
                return name
    name, count = next(iter(lacking.items()))
    raise Refused(
        f'the catalogue has no {name} digest of {counted(count, "file")} in "{collection}".\n'
        f'To take it, set `digest: {name}` in the level "{owner.level_name}", and run: '
        f"archops audit --all --collection {collection}"
    )


def rows(tx: Tx, collection: str, algorithm: str, as_of: float | None = None) -> Iterator[Row]:
    """The current files by path. The digest is empty where none of that algorithm is known."""
    estate = tx.estate
    further = select(_d.value).where(_d.version_id == _v.id, _d.algorithm == algorithm).scalar_subquery()
    present = t.copy.c.store_id.in_([view.id for view in estate.present()])
    read = (
        select(func.min(t.copy.c.verdict_at)).where(t.copy.c.version_id == _v.id, present).scalar_subquery()
    )
    query = select(
        _f.path, _v.size, _v.algorithm, _v.digest, further, _f.uid, _v.number, t.spread.c.pattern, read
    )
    query = query.select_from(t.file.join(t.version).join(t.spread, t.spread.c.id == _v.spread_id))
    query = query.where(*_live(estate.collection(collection).id, as_of)).order_by(_f.path)
    sound: dict[str, bool] = {}
    for path, size, own, digest, other, uid, number, pattern, at in tx.stream(query):
        if pattern not in sound:
            marks = health.marks(pattern)
            bad = any(mark in health.BAD and not estate.stores[s].gone for s, mark in marks.items())
            sound[pattern] = bool(estate.good(marks)) and not bad
        digest = digest if own == algorithm else other or b""
        yield Row(path, size, algorithm, digest, uid, number, sound[pattern], at or tx.now)


def write_manifest(
    tx: Tx, out: IO[bytes], collection: str, shape: Format, algorithm: str, as_of: float | None = None
) -> tuple[int, int]:
    """Give the number of files and of their bytes. Raise `Refused`, by name, for those that it cannot carry."""
    out.write(shape.header.format(algorithm).encode())
    count, size, refused, unfit = 0, 0, 0, list[str]()
    for row in rows(tx, collection, algorithm, as_of):
        try:
            out.write(shape.line(row))
            count, size = count + 1, size + row.size
        except ValueError as error:
            refused += 1
            unfit += [f'  "{printable(row.path)}" {error}'] if refused <= _NAMED else []
    if refused:
        more = [f"  and {refused - _NAMED:,} more"] if refused > _NAMED else []
        lines = [
            f"this format cannot carry {counted(refused, 'name')}, so nothing was written:",
            *unfit,
            *more,
        ]
        raise Refused("\n".join([*lines, "The formats gnu and bsd carry every name."]))
    return count, size
