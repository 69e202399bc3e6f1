"""Keeps each file and version in the spread that matches its copies.

SQLite groups a batch by how its copies stand, so Python sees a few groups and not every row.
"""

import json
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from sqlalchemy import ColumnElement, Connection, Table, func, select, text

from archops.core import health
from archops.core.catalogue import tables as t

_s = t.spread.c
_BATCH = "SELECT value FROM json_each(:files)"
_VERSIONS = text(f"""
    SELECT collection_id, spread_id, copies, count(*), sum(size), json_group_array(id) FROM (
        SELECT v.id, v.size, v.spread_id, f.collection_id, (
            SELECT json_group_array(json_array(store_id, verdict, unreadable, retiring, (
                SELECT twin.place FROM copy AS twin
                WHERE twin.version_id = v.id AND twin.id != c.id AND twin.place = c.place
            ))) FROM copy AS c WHERE version_id = v.id
        ) AS copies
        FROM version AS v JOIN file AS f ON f.id = v.file_id WHERE v.file_id IN ({_BATCH}) LIMIT -1
    ) GROUP BY 1, 2, 3
""")  # a subquery with a limit is worked out once a row, instead of once for each use
_FILES = text(f"""
    SELECT collection_id, spread_id, spreads, size != latest, count(*), sum(size), sum(latest), json_group_array(id)
    FROM (
        SELECT id, collection_id, spread_id, size,
            (SELECT json_group_array(DISTINCT spread_id) FROM version WHERE file_id = f.id) AS spreads,
            (SELECT size FROM version WHERE file_id = f.id ORDER BY number DESC LIMIT 1) AS latest
        FROM file AS f WHERE id IN ({_BATCH}) LIMIT -1
    ) GROUP BY 1, 2, 3, 4
""")
_MOVE_VERSIONS = text(f"UPDATE version SET spread_id = :new WHERE id IN ({_BATCH})")
_MOVE_FILES = text(f"UPDATE file SET spread_id = :new WHERE id IN ({_BATCH})")
_RESIZE = text(f"""
    UPDATE file SET size = (SELECT size FROM version WHERE file_id = file.id ORDER BY number DESC LIMIT 1)
    WHERE id IN ({_BATCH})
""")
_ADD = text("""
    UPDATE spread SET files = files + :files, file_bytes = file_bytes + :file_bytes,
        versions = versions + :versions, version_bytes = version_bytes + :version_bytes
    WHERE id = :id
""")


def recount(connection: Connection, file_ids: Collection[int]) -> None:
    patterns: dict[int, str] = {}
    deltas: dict[int | None, dict[str, Any]] = defaultdict(
        lambda: dict.fromkeys(("files", "file_bytes", "versions", "version_bytes"), 0)
    )

    def spread(collection_id: int, pattern: str) -> int:
        same = select(_s.id).where(_s.collection_id == collection_id, _s.pattern == pattern)
        new = t.spread.insert().values(collection_id=collection_id, pattern=pattern).returning(_s.id)
        patterns[found := connection.scalar(same) or connection.scalar(new) or 0] = pattern
        return found

    def shift(unit: str, count: int, old: int | None, old_size: int, new: int, new_size: int) -> None:
        for where, members, size in ((old, -count, -old_size), (new, count, new_size)):
            deltas[where][f"{unit}s"] += members
            deltas[where][f"{unit}_bytes"] += size

    batch = {"files": json.dumps(list(file_ids))}
    for collection_id, old, copies, count, size, ids in connection.execute(_VERSIONS, batch).all():
        if (new := spread(collection_id, health.pattern(sorted(json.loads(copies))))) != old:
            connection.execute(_MOVE_VERSIONS, {"files": ids, "new": new})
            shift("version", count, old, size, new, size)
    for collection_id, old, spreads, resized, count, counted, size, ids in connection.execute(
        _FILES, batch
    ).all():
        new = spread(
            collection_id, health.BETWEEN_VERSIONS.join(sorted(patterns[s] for s in json.loads(spreads)))
        )
        shift("file", count, old, counted, new, size)
        if new != old:
            connection.execute(_MOVE_FILES, {"files": ids, "new": new})
        if resized:
            connection.execute(_RESIZE, {"files": ids})
    if changes := [{"id": row, **delta} for row, delta in deltas.items() if row and any(delta.values())]:
        connection.execute(_ADD, changes)


def subtract(connection: Connection, table: Table, going: ColumnElement[bool]) -> None:
    """Take files or versions out of their spreads' totals, before their rows are deleted."""
    count, size = _s[f"{table.name}s"], _s[f"{table.name}_bytes"]
    groups = select(table.c.spread_id, func.count(), func.sum(table.c.size)).where(going)
    for spread_id, members, total in connection.execute(groups.group_by(table.c.spread_id)).all():
        connection.execute(
            t.spread.update().where(_s.id == spread_id).values({count: count - members, size: size - total})
        )
