"""One file of a store's manifests: a header, records, and a checksum of both, as JSON lines.

A record tells all about one version or one link or directory as the catalogue had it at the
header's `serial`. So segments can be read in any order: the highest serial is the truth.
"""

import base64
import hashlib
import json
import re
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import aclosing
from typing import Any, NamedTuple

from archops.core.tape.recall import loads
from archops.storage.contract import Ability, Key, Kind, Location, Store
from archops.storage.errors import NeedsRecall, NotFound, StoreError, Unreachable
from archops.storage.layout import MANIFESTS

FORMAT = 1
_LARGEST = 256 << 20
_LOOK_AHEAD = 100
"""How many numbers in a row must be absent to end the search in a store that cannot list."""
_line = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, check_circular=False).encode

Record = dict[str, Any]


class Segment(NamedTuple):
    number: int
    header: Record
    lines: list[bytes]


class Newer(Exception):
    """The segment is whole, but of a later format."""


def key(number: int) -> Key:
    return b"%s/%09d.jsonl" % (MANIFESTS, number)


def put_name(record: Record, field: str, name: bytes | None) -> None:
    """As text; or, if it is not UTF-8, in Base64 under `FIELD_base64`."""
    try:
        record[field] = name if name is None else name.decode()
    except UnicodeDecodeError:
        record[f"{field}_base64"] = base64.b64encode(name or b"").decode()


def get_name(record: Mapping[str, Any], field: str) -> bytes | None:
    if (text := record.get(field)) is not None:
        return str(text).encode()
    return base64.b64decode(record[f"{field}_base64"]) if f"{field}_base64" in record else None


def _seal(body: bytes) -> bytes:
    return b'{"sha256":"%s"}\n' % hashlib.sha256(body).hexdigest().encode()


def encode(header: Record, records: Iterable[Record]) -> bytes:
    lines = [json.dumps({"archops_manifest": FORMAT, **header}), *map(_line, records), ""]
    body = "\n".join(lines).encode()
    return body + _seal(body)


def decode(number: int, data: bytes) -> Segment:
    """Raise `ValueError` unless every byte is as it was written."""
    body = data[: data.rfind(b"\n", 0, -1) + 1]
    if not body or data[len(body) :] != _seal(body):
        raise ValueError("it does not match its checksum")
    first, *lines = body[:-1].split(b"\n")
    header = json.loads(first)
    if header["archops_manifest"] > FORMAT:
        raise Newer
    return Segment(number, header, lines)


async def numbers(store: Store) -> list[int]:
    """Of the segments that a store has."""
    found: list[int] = []
    if Ability.LIST in store.abilities:
        async with aclosing(store.entries(MANIFESTS)) as pages:
            async for page in pages:
                for entry in page:
                    if entry.error:
                        raise StoreError(f"its manifests cannot be listed: {entry.error}")
                    name = re.fullmatch(rb"(\d{9})\.jsonl", entry.key[len(MANIFESTS) + 1 :])
                    found += [int(name[1])] if name and entry.info.kind == Kind.FILE else []
        return sorted(found)
    start = 1
    while not found or start <= found[-1] + _LOOK_AHEAD:
        window = range(start, start + _LOOK_AHEAD)
        for number, there in zip(window, await store.exists_many([key(n) for n in window]), strict=True):
            if isinstance(there, StoreError):
                raise there
            found += [number] if there else []
        if not found:
            break
        start = window.stop
    return found


async def recall(store: Store, keys: Sequence[Key]) -> None:
    """Bring back those that have gone to tape, each volume's in order. Reading them tells of any failure."""
    if Ability.RECALL not in store.abilities:
        return
    found = zip(keys, await store.locate_many(keys), strict=True)
    offline = {key: at for key, at in found if isinstance(at, Location) and not at.online}
    for _, some in loads(offline, {}, float("inf")):
        await store.recall_many(some)


async def read(store: Store, wanted: Iterable[int]) -> AsyncIterator[tuple[int, Segment | str]]:
    """Each segment, or what is wrong with it. Raise `Unreachable` or `NeedsRecall` rather than call one damaged."""
    for number in wanted:
        answer = await _read(store, number)
        yield number, await _read(store, number) if isinstance(answer, str) else answer


async def _read(store: Store, number: int) -> Segment | str:
    try:
        content = await store.get(key(number))
        if content.info.size > _LARGEST:
            return "it is larger than any segment"
        return decode(number, await content.read())
    except (Unreachable, NeedsRecall):
        raise
    except NotFound:
        return "it is missing"
    except (StoreError, ValueError) as error:
        return str(error)
