"""Who may do what with a collection. What a caller may not read does not exist for them."""

import hashlib
from enum import IntEnum
from typing import NamedTuple
from urllib.parse import quote

from sqlalchemy import select

from archops.core import holdings
from archops.core.catalogue import serving as s
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.errors import Absent, Refused
from archops.core.estate import HOSTED, CollectionView
from archops.core.history import snapshots
from archops.core.history.snapshots import FileVersion
from archops.storage.names import printable

EVERYONE = "*"
DEPOSITS = "storage@"
"""What the names of the collections start with that take a user's single files."""
_s = s.share.c


class Forbidden(Refused):
    code = "forbidden"


class Caller(NamedTuple):
    name: str
    admin: bool = False

    def must_be_admin(self) -> None:
        if not self.admin:
            raise Forbidden("only an admin may do that.")

    def own(self, prefix: str) -> str:
        """The name of their collection of one kind."""
        tame = quote(self.name, safe=":")
        return prefix + (tame if len(tame) <= 120 else "%" + hashlib.sha256(tame.encode()).hexdigest())


class Right(IntEnum):
    READ = 1
    WRITE = 2
    OWN = 3


def _sharer(name: str) -> str:
    """The collection whose shares hold for this one: a user's deposits have the same, whatever their level."""
    return "@".join(name.split("@")[:2]) if name.startswith(DEPOSITS) else name


def rights(tx: Tx, caller: Caller) -> dict[int, Right]:
    """By collection, for those that the caller may read."""
    shared = select(_s.collection_id, _s.writes).where(_s.name.in_((caller.name, EVERYONE)))
    views = tx.estate.collections
    given = {views[each].name: Right(1 + writes) for each, writes in tx.rows(shared.order_by(_s.writes))}
    found = {view.id: given[_sharer(view.name)] for view in views.values() if _sharer(view.name) in given}
    return found | {
        view.id: Right.OWN for view in views.values() if caller.admin or view.owner == caller.name
    }


def _check(view: CollectionView, right: Right, need: Right) -> CollectionView:
    if need > Right.READ and view.name.startswith(HOSTED):
        raise Forbidden("these are a peer's copies, which only that peer's archops changes.")
    if right < need:
        raise Forbidden(
            "only the collection's owner may do that." if need == Right.OWN else "you may only read this."
        )
    return view


def collection(tx: Tx, caller: Caller, name: str, need: Right = Right.READ) -> CollectionView:
    for collection_id, right in rights(tx, caller).items():
        if (view := tx.estate.collections[collection_id]).name == name:
            return _check(view, right, need)
    raise Absent(f'there is no collection "{printable(name)}" that you may read.')


def file(
    tx: Tx, caller: Caller, uid: str, need: Right = Right.READ, version: int | None = None
) -> FileVersion:
    """Its current version, or the one asked for."""
    v, mine = t.version.c, rights(tx, caller)
    which = v.superseded_at.is_(None) if version is None else v.number == version
    row = uid.isascii() and uid.isalnum() and tx.row(snapshots.query(t.file.c.uid == uid, which))
    if not row or row.collection_id not in mine:
        raise Absent("there is no such file.")
    _check(tx.estate.collections[row.collection_id], mine[row.collection_id], need)
    return snapshots.described(tx, row)


def writable(tx: Tx, caller: Caller, name: str, level: str | None = None) -> CollectionView:
    """A collection to write to. If there is none of that name, it is made, and is the caller's."""
    if all(each.name != name for each in tx.estate.collections.values()):
        if "@" in name and name != caller.own(DEPOSITS):
            raise Refused('names with "@" are for the collections that archops makes itself.')
        holdings.ensure_collection(tx, name, level)
    return collection(tx, caller, name, Right.WRITE)


def shares(tx: Tx, name: str) -> dict[str, str]:
    rows = tx.rows(
        s.share.select().where(_s.collection_id == tx.estate.collection(_sharer(name)).id).order_by(_s.name)
    )
    return {row.name: "write" if row.writes else "read" for row in rows}


def share(tx: Tx, name: str, user: str, access: str | None) -> None:
    """`access` is `read`, `write`, or None to end it."""
    collection_id = tx.estate.collection(_sharer(name)).id
    if not (user.isprintable() and 0 < len(user) <= 255):
        raise Refused(f'"{printable(user[:80])}" cannot be a user\'s name.')
    if (user, access) == (EVERYONE, "write"):
        raise Refused("a collection can be opened to everyone for reading only.")
    tx.run(s.share.delete().where(_s.collection_id == collection_id, _s.name == user))
    if access:
        tx.run(s.share.insert().values(collection_id=collection_id, name=user, writes=access == "write"))
    who = "all who are signed in" if user == EVERYONE else user
    tx.event(
        "share",
        f"{who} may {access}" if access else f"no longer shared with {who}",
        collection_id=collection_id,
    )
