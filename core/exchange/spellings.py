"""The ways in which a manifest may spell a path otherwise than the disk does. Pure functions."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress

_ABSOLUTE = re.compile(rb"/|[A-Za-z]:[\\/]|\\\\")
_ODD_PART = re.compile(rb"//|(?:^|/)\.\.?(?:/|$)|/$")
_PICTURES = {0x2400 + code: code for code in range(1, 32)} | {0x2421: 0x7F}
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp437", "cp1250", "cp1251", "cp932", "gbk")


def is_absolute(path: bytes) -> bool:
    return bool(_ABSOLUTE.match(path))


def slashed(absolute: bytes) -> bytes:
    """An absolute path of any system, with `/` between its parts."""
    return absolute if absolute.startswith(b"/") else absolute.replace(b"\\", b"/")


def tidy(path: bytes) -> bytes | None:
    """A relative path without `.` and empty parts. None if it climbs out of its tree."""
    if not _ODD_PART.search(path):
        return path
    parts: list[bytes] = []
    for part in path.split(b"/"):
        if part == b"..":
            if not parts:
                return None
            parts.pop()
        elif part not in (b"", b"."):
            parts.append(part)
    return b"/".join(parts)


def composed(name: bytes) -> bytes:
    """In Unicode's form NFC."""
    if name.isascii():
        return name
    return unicodedata.normalize("NFC", name.decode("utf-8", "surrogateescape")).encode(
        "utf-8", "surrogateescape"
    )


def others(path: bytes) -> Iterator[tuple[bytes, str]]:
    """What else a listed path may mean, each with the words for how."""
    found = {path: ""}

    def add(change: bytes, was: bytes, how: str) -> None:
        found.setdefault(change, f"{found[was]} and {how}" if found[was] else how)

    if not path.isascii():
        try:
            add(
                path.decode().translate(_PICTURES).encode(),
                path,
                "reading signs like \u240a as control characters",
            )
        except UnicodeDecodeError:
            for page in _CODE_PAGES:
                with suppress(UnicodeError):
                    add(path.decode(page).encode(), path, f"reading the manifest as {page}")
    for was in list(found):
        add(was.strip(), was, "leaving out the spaces or the carriage return around them")
        add(was + b"\r", was, "keeping a carriage return at their end")
    for was in list(found):
        add(was.replace(b"\\", b"/"), was, "taking \\ for /")
    yield from found.items()
