"""An archive with 3,000 real files, and any number more that only its catalogue has."""

import os
import sqlite3
from contextlib import closing

from tests.benchmarks.timing import ARCHOPS, sh

_FILL = """
    INSERT INTO collection VALUES (2, 'bulk', 'ops', 'default', 0, 0, 0, 3);
    INSERT INTO spread VALUES (100, 2, '1o,2o,3o', {n} * .999, {n} * .999e6, {n} * .999, {n} * .999e6),
                              (101, 2, '1c,2o,3o', {n} * .001, {n} * .001e6, {n} * .001, {n} * .001e6);
    WITH RECURSIVE n(i) AS (SELECT 100001 UNION ALL SELECT i + 1 FROM n WHERE i < 100000 + {n})
    INSERT INTO file (id, uid, collection_id, path, spread_id, size)
    SELECT i, i, 2, CAST(printf('box-%05d/scan-%08d.tif', i / 1000, i) AS BLOB), 100 + (i % 1000 = 0), 1e6 FROM n;
    INSERT INTO version (id, file_id, number, size, algorithm, digest, created_at, spread_id)
    SELECT id, id, 1, size, 'sha256', randomblob(32), 0, spread_id FROM file WHERE collection_id = 2;
    INSERT INTO copy (version_id, store_id, collection_id, key, verdict, verdict_at, retiring)
    SELECT file.id, store.id, 2, CAST('bulk/' || path AS BLOB), iif(spread_id = 101 AND store.id = 1, 'corrupt', 'ok'),
           unixepoch() - (100000.0 + {n} - file.id) / {n} * 95 * 86400, 0
    FROM file CROSS JOIN store WHERE collection_id = 2 AND store.id <= 3;
    INSERT INTO event (at, actor, kind, severity, message, store_id, collection_id, file_id, path)
    SELECT unixepoch(), 'ops', 'copied', 'info', 'written and read back', 1, 2, id, path
    FROM file WHERE collection_id = 2;
"""
_AROUND = """
    SELECT type, name, sql FROM sqlite_master
    WHERE type != 'table' AND sql NOT NULL AND tbl_name IN ('file', 'version', 'copy', 'event')
"""


def archive(work, files):
    """In 3 copies. One file in a thousand is at risk, and one copy in twenty is late for its audit."""
    (source := work / "source").mkdir(parents=True)
    for n in range(3000):
        (source / f"f{n}").write_bytes(os.urandom(100_000))
    add = f"{ARCHOPS} -A archive store add $s $s 2>/dev/null"
    sh(f"{ARCHOPS} -A archive init --copies 3; for s in a b c; do {add}; done", work)
    sh(f"{ARCHOPS} -A archive ingest source --collection real; s=new; {add}", work)
    with closing(sqlite3.connect(work / "archive/catalogue.db")) as db:
        around = db.execute(_AROUND).fetchall()
        db.executescript(
            "PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF; PRAGMA cache_size=-500000; PRAGMA threads=2; BEGIN;"
            + "".join(f"DROP {kind} {name};" for kind, name, _ in around)
            + _FILL.format(n=files)
            + "".join(f"{statement};" for _, _, statement in around)
            + "COMMIT; PRAGMA journal_mode=WAL;"
        )
    os.sync()
