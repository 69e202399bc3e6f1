"""Keeps each file and version in the spread that matches its copies."""

from collections import defaultdict
from collections.abc import Collection
from itertools import groupby
from operator import itemgetter

from sqlalchemy import Connection, bindparam, select

from archops.core import health
from archops.core.catalogue import bulk
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among

_f, _v, _c, _s = t.file.c, t.version.c, t.copy.c, t.spread.c
_COPIES = (
    select(
        _f.id, _f.collection_id, _f.spread_id, _f.size, _v.id, _v.spread_id, _v.size,
        _c.store_id, _c.verdict, _c.unreadable, _c.retiring, _c.place,
    )
    .select_from(t.file.join(t.version).outerjoin(t.copy))
    .order_by(_f.id, _v.number, _c.store_id)
)  # fmt: skip
_ADD = (
    t.spread.update()
    .where(_s.id == bindparam("row"))
    .values(
        files=_s.files + bindparam("f"),
        file_bytes=_s.file_bytes + bindparam("fb"),
        versions=_s.versions + bindparam("v"),
        version_bytes=_s.version_bytes + bindparam("vb"),
    )
)


def recount(connection: Connection, file_ids: Collection[int]) -> None:
    known: dict[tuple[int, str], int] = {}

    def spread(collection_id: int, pattern: str) -> int:
        if (found := known.get((collection_id, pattern))) is None:
            same = select(_s.id).where(_s.collection_id == collection_id, _s.pattern == pattern)
            new = t.spread.insert().values(collection_id=collection_id, pattern=pattern).returning(_s.id)
            found = known[collection_id, pattern] = connection.scalar(same) or connection.scalar(new) or 0
        return found

    deltas: dict[int | None, list[int]] = defaultdict(lambda: [0, 0, 0, 0])
    moved_files: dict[int, list[int]] = defaultdict(list)
    moved_versions: dict[int, list[int]] = defaultdict(list)
    resized = []

    def shift(column: int, old: int | None, old_size: int, new: int, new_size: int) -> None:
        deltas[old][column] -= 1
        deltas[old][column + 1] -= old_size
        deltas[new][column] += 1
        deltas[new][column + 1] += new_size

    rows = connection.execute(_COPIES.where(among(_f.id, file_ids))).all()
    for (file_id, collection_id, was, counted), of_file in groupby(rows, itemgetter(0, 1, 2, 3)):
        patterns = set()
        for (version_id, old, size), copies in groupby(of_file, itemgetter(4, 5, 6)):
            pattern = health.pattern([row[7:] for row in copies if row[7] is not None])
            patterns.add(pattern)
            if (new := spread(collection_id, pattern)) != old:
                moved_versions[new].append(version_id)
                shift(2, old, size, new, size)
        new = spread(collection_id, health.BETWEEN_VERSIONS.join(sorted(patterns)))
        shift(0, was, counted, new, size)
        if new != was:
            moved_files[new].append(file_id)
        if size != counted:
            resized.append({"row": file_id, "size": size})

    for table, moved in ((t.version, moved_versions), (t.file, moved_files)):
        for new, ids in moved.items():
            connection.execute(table.update().where(among(table.c.id, ids)).values(spread_id=new))
    bulk.update(connection, t.file, resized)
    changes = [
        {"row": row, "f": d[0], "fb": d[1], "v": d[2], "vb": d[3]}
        for row, d in deltas.items()
        if row is not None and any(d)
    ]
    if changes:
        connection.execute(_ADD, changes)
