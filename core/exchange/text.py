"""Cuts a user's file into lines, whatever its encoding and its line ends.

Lines come out as bytes: UTF-8 if the file says how it is encoded, otherwise just as they are,
since a name need not be in any encoding.
"""

import codecs
from collections.abc import Iterator
from itertools import chain
from typing import IO

from archops.core.errors import Refused

MAX_LINE = 64 << 10
MAX_BYTES = 64 << 30
_CHUNK = 256 << 10
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = {
    b"PK\x03\x04": "a workbook or a ZIP file; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF-": "a PDF file",
}


class BadManifest(Refused):
    code = "manifest"

    def __init__(self, source: str, line: int | None, complaint: str) -> None:
        super().__init__(f"{source}{f', line {line:,}' if line else ''}: {complaint}.")


def _wide(head: bytes) -> str | None:
    """The encoding, if it has more than one byte for an ASCII character."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    sample = head[:128]
    for name, high in (("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2])):
        if high and high.count(0) * 4 > len(high) and sample.count(0) - high.count(0) < high.count(0):
            return name
    return None


class Lines:
    """Iterate once, for (number, line without its end)."""

    def __init__(self, file: IO[bytes], source: str, encoding: str | None = None) -> None:
        self.source, self.number = source, 0
        head = file.read(_CHUNK)
        for magic, what in _PACKED.items():
            if head.startswith(magic):
                raise self.wrong(f"this is not text, but {what}")
        chunks: Iterator[bytes] = chain([head], iter(lambda: file.read(_CHUNK), b""))
        if encoding := _wide(head) or encoding:
            chunks = self._decoded(chunks, encoding)
        head = next(chunks, b"")
        while head.startswith(codecs.BOM_UTF8):
            head = head[3:]
        self._chunks = chain([head], chunks)
        self.end = b"\0" if b"\0" in head else b"\r" if b"\r" in head and b"\n" not in head else b"\n"

    def wrong(self, complaint: str, line: int | None = None) -> BadManifest:
        return BadManifest(self.source, line or self.number, complaint)

    def _decoded(self, chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(encoding)()
        for chunk in chain(chunks, [b""]):
            try:
                yield decoder.decode(chunk, final=not chunk).encode()
            except UnicodeDecodeError as error:
                before = error.object[: error.start].decode(error.encoding, "replace").count("\n")
                raise self.wrong(f"this is not {encoding} throughout", self.number + before + 1) from None
            except UnicodeError:
                raise self.wrong(f"this is not {encoding} throughout") from None

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        """A carriage return before a line feed stays: only the format knows whether it is part of a name."""
        rest, size = b"", 0
        for chunk in self._chunks:
            if (size := size + len(chunk)) > MAX_BYTES:
                raise self.wrong("the file is larger than the limit of 64 GiB")
            *lines, rest = (rest + chunk).split(self.end)
            for line in lines:
                self.number += 1
                yield self.number, self._limited(line, self.number)
            self._limited(rest, self.number + 1)
        if rest := rest.removesuffix(b"\x1a"):
            self.number += 1
            yield self.number, rest

    def _limited(self, line: bytes, number: int) -> bytes:
        if len(line) > MAX_LINE:
            raise self.wrong("the line is longer than the limit of 64 KiB; is this a manifest?", number)
        return line
