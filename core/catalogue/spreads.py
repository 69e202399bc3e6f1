"""Keeps each file and version in the spread that matches its copies.

The database groups a batch by how its copies stand, so Python sees a few groups and not every row.
"""

import json
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from sqlalchemy import ColumnElement, Connection, Table, func, select, text

from archops.core import health
from archops.core.catalogue import tables as t

_s = t.spread.c
_SQLITE = {
    "in_batch": "IN (SELECT value FROM json_each(:files))", "list": "json_group_array", "row": "json_array",
    "once": "LIMIT -1",  # such a subquery is worked out once a row, instead of once for each use
}  # fmt: skip
_POSTGRESQL = {
    "in_batch": "= ANY(translate(:files, '[]', '{}')::bigint[])", "list": "json_agg", "row": "json_build_array",
    "once": "OFFSET 0",
}  # fmt: skip
_LATEST = "(SELECT size FROM version WHERE file_id = file.id ORDER BY number DESC LIMIT 1)"
_STATEMENTS = {
    "versions": """
        SELECT collection_id, spread_id, copies, count(*), sum(size), CAST({list}(id) AS TEXT) FROM (
            SELECT v.id, v.size, v.spread_id, (SELECT collection_id FROM file WHERE id = v.file_id) AS collection_id, (
                SELECT CAST({list}({row}(store_id, verdict, unreadable, retiring, (
                    SELECT twin.place FROM copy AS twin
                    WHERE twin.version_id = v.id AND twin.id != c.id AND twin.place = c.place LIMIT 1
                ))) AS TEXT) FROM copy AS c WHERE version_id = v.id
            ) AS copies
            FROM version AS v WHERE v.file_id {in_batch} {once}
        ) AS batch GROUP BY 1, 2, 3 ORDER BY 1, 2, 3
    """,
    "files": f"""
        SELECT collection_id, spread_id, spreads, size != latest, count(*), sum(size), sum(latest),
            CAST({{list}}(id) AS TEXT)
        FROM (
            SELECT id, collection_id, spread_id, size, {_LATEST} AS latest,
                (SELECT CAST({{list}}(DISTINCT spread_id) AS TEXT) FROM version WHERE file_id = file.id) AS spreads
            FROM file WHERE id {{in_batch}} {{once}}
        ) AS batch GROUP BY 1, 2, 3, 4 ORDER BY 1, 2, 3, 4
    """,
    "move versions": "UPDATE version SET spread_id = :new WHERE id {in_batch}",
    "move files": "UPDATE file SET spread_id = :new WHERE id {in_batch}",
    "resize": f"UPDATE file SET size = {_LATEST} WHERE id {{in_batch}}",
    "add": """
        UPDATE spread SET files = files + :files, file_bytes = file_bytes + :file_bytes,
            versions = versions + :versions, version_bytes = version_bytes + :version_bytes
        WHERE id = :id
    """,
}
_WORDED = {
    database: {name: text(statement.format(**words)) for name, statement in _STATEMENTS.items()}
    for database, words in (("sqlite", _SQLITE), ("postgresql", _POSTGRESQL))
}


def recount(connection: Connection, file_ids: Collection[int]) -> None:
    sql, patterns = _WORDED[connection.dialect.name], dict[int, str]()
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
    for collection_id, old, copies, count, size, ids in connection.execute(sql["versions"], batch).all():
        if (new := spread(collection_id, health.pattern(sorted(json.loads(copies or "[]"))))) != old:
            connection.execute(sql["move versions"], {"files": ids, "new": new})
            shift("version", count, old, size, new, size)
    for collection_id, old, spreads, resized, count, counted, size, ids in connection.execute(
        sql["files"], batch
    ).all():
        new = spread(
            collection_id,
            health.BETWEEN_VERSIONS.join(sorted(patterns[s] for s in json.loads(spreads or "[]"))),
        )
        shift("file", count, old, counted, new, size)
        if new != old:
            connection.execute(sql["move files"], {"files": ids, "new": new})
        if resized:
            connection.execute(sql["resize"], {"files": ids})
    if changes := [{"id": row, **delta} for row, delta in deltas.items() if row and any(delta.values())]:
        connection.execute(sql["add"], changes)


def subtract(connection: Connection, table: Table, going: ColumnElement[bool]) -> None:
    """Take files or versions out of their spreads' totals, before their rows are deleted."""
    count, size = _s[f"{table.name}s"], _s[f"{table.name}_bytes"]
    groups = select(table.c.spread_id, func.count(), func.sum(table.c.size)).where(going)
    for spread_id, members, total in connection.execute(groups.group_by(table.c.spread_id)).all():
        connection.execute(
            t.spread.update().where(_s.id == spread_id).values({count: count - members, size: size - total})
        )
