"""Reads a YAML file into a schema, and says where it is wrong.

Every scalar is read as text and converted by the schema, so `no`, `on` and `007` stay names.
"""

import codecs
import difflib
import typing
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

M = TypeVar("M", bound=BaseModel)
Where = tuple[str | int, ...]

MAX_BYTES = 1 << 20
MAX_DEPTH = 32
MAX_VALUES = 100_000
"""Counted after aliases are expanded."""


class ConfigError(Exception):
    """A file that cannot be used. The message names the file, the line and the cause."""


def load(path: Path, schema: type[M]) -> M:
    return parse(read_text(path), schema, str(path))


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, "|" if "\n" in data.strip() else None)

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_representer(str, _Dumper.represent_str)


def dump(fields: Mapping[str, Any]) -> str:
    """YAML for people to read and change: paragraphs as blocks, and the innermost values on one line."""
    return yaml.dump(
        dict(fields), None, _Dumper, allow_unicode=True, sort_keys=False, default_flow_style=None, width=10**6
    )


def read_text(path: Path) -> str:
    """Decode UTF-8 or UTF-16, with or without a byte-order mark, and with any line end."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise ConfigError(f"{path} is larger than the limit of 1 MiB.")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{path}, line {line}: this is not UTF-8 or UTF-16. Save it as UTF-8.") from None


class _TooDeep(Exception):
    """With the line."""


@lru_cache(16)  # a change to one file has all read again
def _compose(text: str) -> yaml.Node | None:
    depth = 0
    for event in yaml.parse(text, yaml.BaseLoader):  # before `compose`, which recurses
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise _TooDeep(event.start_mark.line + 1 if event.start_mark else 1)
    node: yaml.Node | None = yaml.compose(text, yaml.BaseLoader)
    return node


def parse(text: str, schema: type[M], source: str) -> M:
    reader = _Reader(source)
    try:
        node = _compose(text)
    except _TooDeep as error:
        raise reader.wrong(error.args[0], f"nested deeper than {MAX_DEPTH} levels") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "; indent with spaces, not tabs" if "'\\t'" in str(error.problem) else ""
        if "\xa0" in "".join(text.split("\n")[max(line - 2, 0) : line]):
            hint = "; a no-break space stands here or in the line before, so type that anew"
        raise reader.wrong(line, f"not valid YAML: {error.problem}{hint}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise reader.wrong(line, "a control character is not allowed here") from None
    try:
        return schema.model_validate((node and reader.value(node, ())) or {})
    except ValidationError as error:
        where, complaint = explain(schema, error)
        raise reader.wrong(reader.line_of(where), complaint) from None


def line_of(text: str, where: Where) -> int:
    """The line of a key, in a text that `parse` has taken."""
    reader = _Reader("")
    if node := _compose(text):
        reader.value(node, ())
    return reader.line_of(where)


class _Reader:
    def __init__(self, source: str) -> None:
        self.source = source
        self.lines: dict[Where, int] = {(): 1}
        self._count = 0

    def line_of(self, where: Where) -> int:
        while where not in self.lines:
            where = where[:-1]
        return self.lines[where]

    def wrong(self, line: int, complaint: str) -> ConfigError:
        return ConfigError(f"{self.source}, line {line}: {complaint}" + ("" if complaint[-1] == "?" else "."))

    def value(self, node: yaml.Node, where: Where) -> Any:
        line = node.start_mark.line + 1
        self.lines.setdefault(where, line)
        self._count += 1
        if self._count > MAX_VALUES or len(where) > MAX_DEPTH:
            raise self.wrong(line, f"aliases expand past {MAX_VALUES:,} values or {MAX_DEPTH} levels")
        if isinstance(node, yaml.ScalarNode):
            return None if node.style is None and node.value in ("", "~", "null") else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, (*where, index)) for index, item in enumerate(node.value)]
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, item in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise self.wrong(line, "a key must be a plain name")
            if key.value in own:
                raise self.wrong(line, f"the key {key.value!r} stands twice; remove one")
            self.lines[(*where, key.value)] = line
            value = self.value(item, (*where, key.value))
            if key.value == "<<" and isinstance(value, dict):
                inherited |= value
            else:
                own[key.value] = value
        return inherited | own


def explain(schema: type[BaseModel], failure: ValidationError) -> tuple[Where, str]:
    """Where the first mistake is, and what it is. An unknown key goes first: it is often the cause."""
    error: ErrorDetails = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    where = tuple(part for part in error["loc"] if part != "[key]")
    name = ".".join(map(str, where))
    if error["type"] == "extra_forbidden":
        known = _keys(schema, where[:-1])
        near = difflib.get_close_matches(str(where[-1]).lower(), known, n=1, cutoff=0.5)
        hint = f"Did you mean {near[0]!r}?" if near else f"The keys here are: {', '.join(known)}"
        return where, f"unknown key {where[-1]!r}. {hint}"
    if error["type"] == "missing":
        return where, f"the key {name!r} is missing"
    if error["type"] in ("model_type", "dict_type"):
        return where, f"{name or 'the file'} must hold lines of the form 'key: value'"
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] != "value_error":
        message = f"{message.removeprefix('Input ').partition(', unable')[0]}, not {error['input']!r:.60}"
    return where, f"{name}: {message}" if name else message


def misplaced(where: Where, complaint: str) -> ValidationError:
    """For a schema's validator to raise, so that the message has the line of one of its keys."""
    return ValidationError.from_exception_data(
        "", [{"type": "value_error", "loc": where, "input": None, "ctx": {"error": ValueError(complaint)}}]
    )


def _keys(kind: Any, where: Where) -> list[str]:
    """The keys of the schema that `where` leads to."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        if not where:
            return list(kind.model_fields)
        return _keys(kind.model_fields[str(where[0])].annotation, where[1:])
    rest = where[1:] if typing.get_origin(kind) in (dict, list, tuple) else where
    return [key for inner in typing.get_args(kind) for key in _keys(inner, rest)]
