"""An archive's configuration files: reading them together, and writing them safely."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from archops.config import document
from archops.config.document import ConfigError
from archops.config.schema import FORMAT, ArchiveSettings, StoreSettings, check_name

ARCHIVE_FILE = "archive.yaml"


@dataclass(frozen=True)
class Config:
    archive: ArchiveSettings
    stores: Mapping[str, StoreSettings]

    def domains(self, store: StoreSettings) -> dict[str, str]:
        """A store's failure domains: its site, its site's domains, then its own."""
        site = self.archive.sites.get(store.site)
        return {**(site.domains if site else {}), **store.domains, "site": store.site}


def store_file(directory: Path, name: str) -> Path:
    return directory / "stores" / f"{name}.yaml"


def _store_files(directory: Path) -> list[Path]:
    return sorted(path for path in directory.glob("stores/*.yaml") if not path.name.startswith("."))


def fingerprint(directory: Path) -> list[tuple[Path, int, int, int]]:
    """Changes whenever a configuration file does."""
    marks = []
    for path in (directory / ARCHIVE_FILE, *_store_files(directory)):
        with suppress(OSError):
            found = path.stat()
            marks.append((path, found.st_mtime_ns, found.st_size, found.st_ino))
    return marks


def load(directory: Path) -> Config:
    archive = document.load(directory / ARCHIVE_FILE, ArchiveSettings)
    stores: dict[str, StoreSettings] = {}
    for path in _store_files(directory):
        try:
            check_name(path.stem)
        except ValueError as error:
            raise ConfigError(f"{path}: {error}. Rename the file.") from None
        store = document.load(path, StoreSettings)
        for name, other in stores.items():
            if other.id == store.id:
                raise ConfigError(
                    f'{path} has the same id as store "{name}", and a copy is never its own backup.\n'
                    "Remove the file, and add the store with: archops store add"
                )
        stores[path.stem] = store
    return Config(archive, stores)


def archive_text(archive_id: str, name: str, copies: int, catalogue: str | None) -> str:
    """The commented archive.yaml of a new archive."""
    template = resources.files("archops.config").joinpath("archive.template.yaml").read_text("utf-8")
    return template.format(
        format=FORMAT,
        id=archive_id,
        name=_dump({"name": name}).rstrip(),
        catalogue=_dump({"catalogue": catalogue}).rstrip()
        if catalogue
        else "# catalogue: sqlite:////var/lib/x.db",
        copies=copies,
        sites=min(copies, 2),
        strict=max(copies, 3),
    )


def with_catalogue(text: str, url: str) -> str:
    """The text of an archive.yaml that names this catalogue. Its comments are kept."""
    return _replace(text, "catalogue", _dump({"catalogue": url}))


def store_text(fields: Mapping[str, Any], before: str = "") -> str:
    """A store's file with `fields` set; None removes a key. Other lines and comments are kept.

    `domains.media` names a key inside another. Raise `ConfigError` if the result is not valid.
    """
    text = before or "# One store. The keys are explained in docs/configuration.md; never change the id.\n"
    for dotted, value in fields.items():
        key, _, inner = dotted.partition(".")
        if inner:
            merged = {**((yaml.load(text, yaml.BaseLoader) or {}).get(key) or {}), inner: value}
            value = {k: v for k, v in merged.items() if v is not None} or None
        if isinstance(value, str) and re.fullmatch("true|false|[1-9][0-9]{0,8}", value):
            value = yaml.safe_load(value)  # or it would be written in quotes
        if key not in StoreSettings.model_fields:
            value = value or ""  # so that the schema names the unknown key
        text = _replace(text, key, "" if value is None else _dump({key: value}))
    try:
        StoreSettings.model_validate(yaml.load(text, yaml.BaseLoader))
    except ValidationError as error:
        raise ConfigError(document.explain(StoreSettings, error)[1]) from None
    return text


def _replace(text: str, key: str, lines: str) -> str:
    node = yaml.compose(text, yaml.BaseLoader)
    if isinstance(node, yaml.CollectionNode) and node.flow_style:
        return _replace(_dump(yaml.load(text, yaml.BaseLoader)), key, lines)
    rows = text.rstrip("\n").split("\n")
    pairs = node.value if node else []
    for index, (name, _) in enumerate(pairs):
        if name.value == key:
            start = name.start_mark.line
            end = pairs[index + 1][0].start_mark.line if index + 1 < len(pairs) else len(rows)
            comments = [row for row in rows[start:end] if row.startswith("#") or not row]
            return "\n".join([*rows[:start], *lines.split("\n")[:-1], *comments, *rows[end:]]) + "\n"
    return "\n".join(rows) + "\n" + lines


def _dump(fields: Mapping[str, Any]) -> str:
    return yaml.safe_dump(dict(fields), allow_unicode=True, sort_keys=False, width=10_000)


def write(path: Path, text: str) -> None:
    """Replace a file durably: after a crash it is whole, old or new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    for folder in (path.parent, path.parent.parent):
        flush_directory(folder)


def flush_directory(folder: Path) -> None:
    fd = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)
