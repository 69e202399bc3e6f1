"""What commands print: one JSON object, or lines and tables for people."""

import base64
import dataclasses
import json
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import click

from archops.config.units import format_time
from archops.storage.names import printable

_COLOURS = {
    "red": ("corrupt", "missing", "lost", "failed", "error", "unreachable", "suspect"),
    "yellow": ("at_risk", "unchecked", "blocked", "warning", "paused", "waiting", "interrupted", "offline"),
    "green": ("healthy", "ok", "online", "done", "passed"),
}
_COLOUR_OF = {word: colour for colour, words in _COLOURS.items() for word in words}


def plain(value: Any) -> Any:
    """A value as JSON takes it. Times become ISO 8601; a name that is not UTF-8 gains its Base64."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        found = {}
        for name, inner in value.items():
            if isinstance(inner, bytes):
                try:
                    found[name] = inner.decode()
                except UnicodeDecodeError:
                    found[name], found[f"{name}_base64"] = printable(inner), base64.b64encode(inner).decode()
            elif isinstance(inner, float) and (name in ("at", "since", "not_before") or name.endswith("_at")):
                found[name] = format_time(inner)
            else:
                found[name] = plain(inner)
        return found
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    if isinstance(value, str) and not value.isascii():
        return value.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    return value


def emit(data: Any) -> None:
    sys.stdout.write(json.dumps(plain(data)) + "\n")


class Streamed:
    """A list of any length, printed page by page. As JSON it is one object, even after an error."""

    def __init__(self, name: str, as_json: bool) -> None:
        self._json, self._opening, self._begun = as_json, f'{{"{name}": [', False

    def __enter__(self) -> Self:
        return self

    def add(self, values: Sequence[Any], lines: Iterable[str]) -> None:
        if self._json:
            sys.stdout.write((", " if self._begun else self._opening) + json.dumps(plain(values))[1:-1])
            self._begun = True
        else:
            click.echo("\n".join(lines))

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._json and error is None:
            sys.stdout.write(("" if self._begun else self._opening) + "]}\n")
        elif self._begun:
            failure = {"code": getattr(error, "code", "interrupted"), "message": "the list was cut short"}
            sys.stdout.write(f'], "error": {json.dumps(failure)}}}\n')
            sys.stdout.flush()
            sys.stdout = sys.stderr  # the error's own report must not become a second object


def coloured(word: str, shown: str | None = None) -> str:
    colour = None if os.environ.get("NO_COLOR") else _COLOUR_OF.get(word)
    return click.style(shown or word, fg=colour) if colour else shown or word


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    """Aligned columns. A heading that starts with `>` is aligned right. Cells are made printable."""
    cells = [
        [name.lstrip(">").upper() for name in header],
        *([printable(cell) for cell in row] for row in rows),
    ]
    widths = [max(len(row[n]) for row in cells) for n in range(len(header))]
    lines = []
    for row in cells:
        padded = [
            coloured(cell, cell.rjust(width) if name.startswith(">") else cell.ljust(width))
            for cell, width, name in zip(row[:-1], widths, header, strict=False)
        ]
        last = row[-1].rjust(widths[-1]) if header[-1].startswith(">") else row[-1]
        lines.append("  ".join([*padded, last]).rstrip())
    return lines
