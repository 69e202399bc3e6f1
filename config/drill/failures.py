"""Reads a spreadsheet of failures as a drill's timeline."""

import csv
import io
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from archops.config import document, units
from archops.config.document import ConfigError
from archops.config.drill.faults import Fault

_COLUMNS = {
    "at": ("time", "date", "when", "at", "day", "timestamp"),
    "store": ("store", "stores", "system"),
    "fault": ("fault", "failure", "kind", "type", "event"),
    "count": ("count", "files", "copies"),
    "share": ("share",),
    "lasts": ("lasts", "duration"),
    "over": ("over",),
    "factor": ("factor",),
    "news": ("news", "note", "notes", "comment", "description"),
}
_KEY_OF = {title: key for key, titles in _COLUMNS.items() for title in titles}
_NEEDED = ("at", "store", "fault")


def load(path: Path) -> list[tuple[int, dict[str, Any]]]:
    """Each failure with its line, in order of time. Its `at` is in seconds, and if dated, the first is on day 1."""
    text = document.read_text(path)
    found, dated = list[tuple[int, dict[str, Any]]](), set[bool]()
    for line, cells in _records(text, str(path)):
        try:
            at, is_date = _time(cells.pop("at", ""))
            if len(dated := dated | {is_date}) > 1:
                raise ValueError("some times are dates, and others are durations")
            if "fault" not in cells or "store" not in cells:
                raise ValueError("a failure needs a store and a fault")
            news = {"news": cells.pop("news")} if "news" in cells else {}
            cells |= {
                k: v.replace(",", ".")
                for k, v in cells.items()
                if k != "store" and re.fullmatch(r"\d+,\d\d?\D*|0,.*", v)
            }
            fault = Fault.of(cells)
        except ValueError as error:
            raise ConfigError(f"{path}, line {line}: {error}.") from None
        found.append((line, {"at": at, **cells, "fault": fault.fault, "store": list(fault.store), **news}))
    if not found:
        raise ConfigError(f"{path} lists no failure.")
    start = min(entry["at"] for _, entry in found) - units.DAY if True in dated else 0
    return sorted(((line, e | {"at": e["at"] - start}) for line, e in found), key=lambda pair: pair[1]["at"])


def _records(text: str, source: str) -> Iterator[tuple[int, dict[str, str]]]:
    """The header is the first row that names a time, a store and a fault, by whichever separator."""
    for separator in ",;\t|":
        rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            for row in rows:
                keys = [_KEY_OF.get(cell.strip().lower()) for cell in row]
                if all(key in keys for key in _NEEDED):
                    break
            else:
                continue
            if twice := [key for key in _COLUMNS if keys.count(key) > 1]:
                titles = " and ".join(
                    repr(cell) for cell, key in zip(row, keys, strict=True) if key == twice[0]
                )
                raise ConfigError(
                    f"{source}, line {rows.line_num}: the columns {titles} mean the same; drop one."
                )
            for row in rows:
                if any(cell.strip() for cell in row[len(keys) :]):
                    raise ConfigError(f"{source}, line {rows.line_num}: it has more cells than the header.")
                if cells := {
                    key: cell.strip() for key, cell in zip(keys, row, strict=False) if key and cell.strip()
                }:
                    yield rows.line_num, cells
        except csv.Error as error:
            raise ConfigError(f"{source}, line {rows.line_num}: {error}.") from None
        return
    raise ConfigError(f"{source}, line 1: no row has the headings time, store and fault.")


def _time(text: str) -> tuple[float, bool]:
    """Seconds, and whether they are a date's. A bare number counts days; past any drill's end, a spreadsheet's."""
    if re.fullmatch(r"\d{5}([.,]\d+)?", text) and (days := float(text.replace(",", "."))) > 36525:
        return (days - 25569) * units.DAY, True
    if re.fullmatch(r"\d{1,5}([.,]\d+)?\s*[A-Za-z]*", text):
        return units.parse_duration(text.replace(",", ".") + "d" * text[-1].isdigit()), False
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a time; write it like 2026-03-01 14:30, or like 12d") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp(), True
