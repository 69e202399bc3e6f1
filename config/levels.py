"""Adds a level to the text of archive.yaml, and keeps every line and comment that is there."""

from collections.abc import Mapping
from typing import Any

import yaml
from pydantic import ValidationError

from archops.config import document, units
from archops.config.document import ConfigError
from archops.config.schema import ArchiveSettings, Level


def exact_duration(seconds: float) -> str:
    """In the largest unit that loses nothing."""
    unit = next((u for u in ("y", "mo", "d", "h", "min") if not seconds % units.parse_duration(f"1{u}")), "s")
    return f"{seconds / units.parse_duration(f'1{unit}'):f}".rstrip("0").rstrip(".") + unit


def plain_level(level: Level) -> dict[str, Any]:
    """A level as a file holds it."""
    values = level.model_dump(mode="json", exclude_none=True)
    values["audit"]["every"] = exact_duration(level.audit.every)
    if level.cold:
        values["cold"]["after"] = exact_duration(level.cold.after)
    return values


def with_level(text: str, name: str, fields: Mapping[str, Any]) -> str:
    """Raise `ConfigError` if the level is not valid, or if adding it would change anything else."""
    try:
        level = Level.model_validate(fields)
    except ValidationError as error:
        raise ConfigError(f"{document.explain(Level, error)[1]}.") from None
    before = document.parse(text, ArchiveSettings, "archive.yaml")
    root = yaml.compose(text, yaml.BaseLoader)
    assert root
    key, levels = next(pair for pair in root.value if pair[0].value == "levels")
    entry = {name: dict(fields)}
    if levels.flow_style:
        at = text.index("{", levels.start_mark.index) + 1
        added = (
            yaml.safe_dump(entry, sort_keys=False, default_flow_style=True, width=10_000).strip()[1:-1] + ", "
        )
    else:
        at, indent = text.index("\n", key.end_mark.index) + 1, " " * levels.value[0][0].start_mark.column
        rows = yaml.safe_dump(entry, sort_keys=False, default_flow_style=None).splitlines(keepends=True)
        added = "".join(indent + row for row in rows)
    result = text[:at] + added + text[at:]
    wanted = before.model_copy(update={"levels": {**before.levels, name: level}})
    if document.parse(result, ArchiveSettings, "archive.yaml").model_dump() != wanted.model_dump():
        raise ConfigError("the layout of archive.yaml does not let a level be added. Add it with an editor.")
    return result
