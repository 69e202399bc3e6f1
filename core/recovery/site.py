"""The directory that a rebuild fills. Nothing that it finds there is deleted: it is kept, or set aside."""

import fcntl
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from archops.config import document, files
from archops.config.document import ConfigError
from archops.config.files import ARCHIVE_FILE, Config
from archops.config.schema import DEFAULT_LEVEL, FORMAT, ArchiveSettings, on_a_server
from archops.core.catalogue import sqlite
from archops.core.catalogue.database import locate
from archops.core.errors import BadConfig, Refused
from archops.core.recovery.testimony import Witness
from archops.core.recovery.witnesses import Place
from archops.core.surroundings import Surroundings

_POLICY = ("name", "levels", "sites", "suspect", "backups")
_HEADING = """\
# An archops archive, rebuilt from its stores. Each store has a file of its own in stores/.
# Manifests hold no `alerts`, `metrics` or `worker` settings: add those again.
"""


class Site:
    def __init__(self, directory: Path, around: Surroundings, replace: bool) -> None:
        self.directory, self.around = directory, around
        self._config: Config | None = None
        self._policy: str | None = None
        if os.path.lexists(directory / ARCHIVE_FILE):
            try:
                self._config = files.load(directory)
            except ConfigError as error:
                raise BadConfig(f"{error}\nMend the file, or name a new directory with -A.") from None
        self._url = self._config.archive.catalogue if self._config else None
        if on_a_server(self._url):
            raise Refused(
                "this archive's catalogue is in PostgreSQL, and a recovered one is a file. Nothing was changed.\n"
                "Stop all workers, take `catalogue` out of archive.yaml, and run this again with --replace.\n"
                "Afterwards: archops catalogue move URL"
            )
        self._catalogue = locate(directory, self._url)
        self._must_be_idle()
        unused = sqlite.ask(self._catalogue, "SELECT 1 FROM collection UNION SELECT 1 FROM store") == []
        if os.path.lexists(self._catalogue) and not (unused or replace):
            raise Refused(
                f"{self._catalogue} exists, and was left alone.\n"
                "Name a new directory with -A; or add --replace, which sets that catalogue aside."
            )

    def _must_be_idle(self) -> None:
        presence = self.around.presence(self.directory / "run")
        if any(presence.alive(path.name) for path in self.directory.glob("run/*")):
            raise Refused(
                f"a worker or a job is running in {self.directory}. Stop it first. Nothing was changed."
            )

    def configured(self) -> list[Place]:
        if not (self._config and self._config.stores):
            raise Refused(f"no store is configured in {self.directory}. Name the LOCATION of each.")
        return [(settings, {}) for settings in self._config.stores.values()]

    def _own(self, archive_id: str) -> Config | None:
        return self._config if self._config and self._config.archive.id == archive_id else None

    @contextmanager
    def staging(self, archive_id: str) -> Iterator[Path]:
        if self._config and self._config.stores and not self._own(archive_id):
            raise Refused(f"{self.directory} holds another archive. Name a new directory with -A.")
        staging = self.directory / ".rebuilding"
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            lock = os.open(self.directory, os.O_RDONLY)
        except OSError as error:
            raise Refused(f"cannot make an archive in {self.directory}: {error.strerror}.") from None
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise Refused(f"another rebuild is running in {self.directory}.") from None
            shutil.rmtree(staging, ignore_errors=True)
            staging.mkdir()
            try:
                yield staging
            finally:
                shutil.rmtree(staging, ignore_errors=True)
        finally:
            os.close(lock)

    def store_file(self, witness: Witness) -> tuple[str, str] | None:
        """The name and the file that a store has here already, with what the operator gave anew."""
        for name, settings in self._config.stores.items() if self._config else ():
            if settings.id == witness.uid:
                before = document.read_text(files.store_file(self.directory, name))
                return name, files.store_text(witness.given, before)
        return None

    def write_policy(
        self, staging: Path, archive_id: str, told: Mapping[str, Any], needed: Sequence[str]
    ) -> list[str]:
        """An archive.yaml of this archive that is still here outranks what the manifests `told`. Give warnings."""
        used = sqlite.ask(staging / "catalogue.db", "SELECT level FROM collection") or []
        wanted = list(dict.fromkeys([*needed, *used]))
        if own := self._own(archive_id):
            if lacking := [name for name in wanted if name not in own.archive.levels]:
                raise BadConfig(
                    f'a collection has the level "{lacking[0]}", which is not in archive.yaml. Add it.'
                )
            fields = yaml.load(document.read_text(self.directory / ARCHIVE_FILE), yaml.BaseLoader)
            policy = {key: fields[key] for key in ("levels", "sites") if fields.get(key)}
            files.write(staging / ARCHIVE_FILE, yaml.safe_dump({"id": archive_id, **policy}))
            return []
        fields = {"format": FORMAT, "id": archive_id, **{key: told[key] for key in _POLICY if told.get(key)}}
        levels = fields["levels"] = dict(fields.get("levels", {}))
        lacking = [name for name in wanted or [DEFAULT_LEVEL] if name not in levels]
        levels |= {name: {"copies": 2, "trim": "manual"} for name in lacking}
        text = _HEADING + yaml.safe_dump(fields, allow_unicode=True, sort_keys=False, default_flow_style=None)
        try:
            document.parse(text, ArchiveSettings, "the settings in the manifests")
        except ConfigError as error:
            raise Refused(str(error)) from None
        files.write(staging / ARCHIVE_FILE, text)
        self._policy = text + (yaml.safe_dump({"catalogue": self._url}, width=10_000) if self._url else "")
        return [f'no manifest tells of the level "{name}", so it asks for 2 copies' for name in lacking]

    def install(self, staging: Path) -> list[str]:
        """Move the new archive into place, the catalogue last. Say what was set aside."""
        self._must_be_idle()
        built, arriving = staging / "catalogue.db", self._catalogue.with_name(f".{self._catalogue.name}.new")
        sqlite.ask(built, "PRAGMA journal_mode=WAL")
        shutil.move(built, arriving)
        with arriving.open("rb") as file:
            os.fsync(file.fileno())
        aside = [self._set_aside(self._catalogue, ("-wal", "-shm", ""))]
        for path in sorted(staging.glob("stores/*.yaml")):
            target = files.store_file(self.directory, path.stem)
            text = path.read_text("utf-8")
            if not target.exists() or document.read_text(target) != text:
                aside.append(self._set_aside(target))
                files.write(target, text)
        if self._policy:
            aside.append(self._set_aside(self.directory / ARCHIVE_FILE))
            files.write(self.directory / ARCHIVE_FILE, self._policy)
        arriving.rename(self._catalogue)
        files.flush_directory(self._catalogue.parent)
        return [
            f"the earlier {path.name.partition('.replaced')[0]} is kept as {path}" for path in aside if path
        ]

    def _set_aside(self, path: Path, suffixes: Sequence[str] = ("",)) -> Path | None:
        present = [suffix for suffix in suffixes if os.path.lexists(f"{path}{suffix}")]
        number = 1
        while any(os.path.lexists(f"{path}.replaced-{number}{suffix}") for suffix in suffixes):
            number += 1
        for suffix in present:
            os.rename(f"{path}{suffix}", f"{path}.replaced-{number}{suffix}")
        return Path(f"{path}.replaced-{number}") if "" in present else None
