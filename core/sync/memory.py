"""What a directory held at its last sync. Losing it loses no file: differences then count as conflicts."""

import fcntl
import hashlib
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager

from platformdirs import user_state_path

from archops.core.errors import Busy, Refused
from archops.core.sync.table import Base


class Memory:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        db.execute(
            "CREATE TABLE IF NOT EXISTS base (path PRIMARY KEY, algorithm, digest, size, mtime_ns, ctime_ns)"
        )
        db.execute("CREATE TABLE IF NOT EXISTS aside (path PRIMARY KEY, name)")
        self.bases = {row[0]: Base(*row[1:]) for row in db.execute("SELECT * FROM base")}

    @property
    def aside(self) -> dict[bytes, bytes]:
        """The files that were about to be removed, with the names to which they were stepping aside."""
        return dict(self._db.execute("SELECT * FROM aside"))

    def note_aside(self, names: Mapping[bytes, bytes]) -> None:
        with self._db:
            self._db.execute("DELETE FROM aside")
            self._db.executemany("INSERT INTO aside VALUES (?, ?)", names.items())

    def note(self, bases: Mapping[bytes, Base | None]) -> None:
        news = {path: base for path, base in bases.items() if base != self.bases.get(path)}
        with self._db:
            for path, base in news.items():
                self._db.execute("DELETE FROM base WHERE path = ?", [path])
                self.bases.pop(path, None)
                if base:
                    self._db.execute("INSERT INTO base VALUES (?, ?, ?, ?, ?, ?)", [path, *base])
                    self.bases[path] = base


@contextmanager
def remembering(directory: str, archive: str, collection: str) -> Iterator[Memory]:
    """It lies outside the directory, so that it outlasts an unmounted volume, and is never synced or ingested."""
    pair = os.fsencode("\0".join((os.path.realpath(directory), archive, collection)))
    path = user_state_path("archops") / "sync" / f"{hashlib.sha256(pair).hexdigest()[:32]}.db"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_suffix(".lock").open("w") as lock, closing(sqlite3.connect(path)) as db:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            memory = Memory(db)
        except BlockingIOError:
            raise Busy("this directory is being synced already.") from None
        except sqlite3.DatabaseError as error:
            raise Refused(
                f"the record of the last sync is damaged ({error}). Remove {path}, and sync again."
            ) from None
        yield memory
