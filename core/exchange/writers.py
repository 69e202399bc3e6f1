"""One line of each manifest format that archops writes. A name that a format cannot carry raises `ValueError`."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from archops.core.exchange import spellings

BSD_TAGS = {"blake2b": "BLAKE2b", "blake2s": "BLAKE2s"}
_FORMULA = re.compile(rb"[=+\-@\s'#\x00-\x1f]|\xef\xbc[\x8b\x8d\x9d\xa0]|\xef\xbb\xbf|[\d.,:/eE+ -]+$")


class Row(NamedTuple):
    path: bytes
    size: int
    algorithm: str
    digest: bytes
    file_id: str = ""
    version: int = 1
    sound: bool = True
    """Whether it has a good copy, and none that is known to be bad."""
    checked_at: float = 0


def _explicit(path: bytes) -> bytes:
    """With `./` before what a reader would take for standard input or an absolute path."""
    return b"./" + path if path == b"-" or spellings.is_absolute(path) else path


def _escaped(path: bytes) -> tuple[bytes, bytes]:
    name = _explicit(path)
    escaped = name.replace(b"\\", b"\\\\").replace(b"\n", b"\\n").replace(b"\r", b"\\r")
    return b"" if escaped == name else b"\\", escaped


def gnu_line(path: bytes, digest: bytes) -> bytes:
    flag, name = _escaped(path)
    return b"%s%s  %s\n" % (flag, digest.hex().encode(), name)


def _bsd(row: Row) -> bytes:
    flag, name = _escaped(row.path)
    tag = BSD_TAGS.get(row.algorithm, row.algorithm.upper())
    return b"%s%s (%s) = %s\n" % (flag, tag.encode(), name, row.digest.hex().encode())


def _one_line(path: bytes) -> bytes:
    if b"\n" in path or b"\r" in path:
        raise ValueError("has a line end in it")
    return path


def _hashdeep(row: Row) -> bytes:
    return b"%d,%s,./%s\n" % (row.size, row.digest.hex().encode(), _one_line(row.path))


def _b2safe(row: Row) -> bytes:
    return b"%s %s %d\n" % (_one_line(row.path), b"OK" if row.sound else b"ERR", row.checked_at)


def _unicode(path: bytes) -> bytes:
    try:
        path.decode()
    except UnicodeDecodeError:
        raise ValueError("is not UTF-8") from None
    return path


def _csv(row: Row) -> bytes:
    """`./` keeps a spreadsheet from taking a name for a formula or a number, and leaves it the same path."""
    path = b"./" + row.path if _FORMULA.match(row.path) else _explicit(row.path)
    quoted = _unicode(path).replace(b'"', b'""')
    return b'"%s",%d,"%s","%s",%d\r\n' % (
        quoted,
        row.size,
        row.digest.hex().encode(),
        row.file_id.encode(),
        row.version,
    )


def bag_line(path: bytes, digest: bytes) -> bytes:
    """`%` is escaped only where it would be misread: bagit-python undoes no `%25`, and other readers need none."""
    name = re.sub(rb"%(?=0[AaDd]|25)", b"%25", _unicode(path)).replace(b"\n", b"%0A").replace(b"\r", b"%0D")
    return b"%s  %s\n" % (digest.hex().encode(), name)


class Format(NamedTuple):
    line: Callable[[Row], bytes]
    header: str = ""
    algorithms: Sequence[str] = ()
    """The only ones that it can carry, if not all."""


FORMATS = {
    "gnu": Format(lambda row: gnu_line(row.path, row.digest)),
    "bsd": Format(_bsd),
    "hashdeep": Format(_hashdeep, "%%%% HASHDEEP-1.0\n%%%% size,{0},filename\n", ("sha256", "sha1", "md5")),
    "csv": Format(_csv, '"path","size","{0}","id","version"\r\n'),
    "b2safe": Format(_b2safe),
}
BAG = Format(
    lambda row: bag_line(b"data/" + row.path, row.digest),
    algorithms=("sha256", "sha512", "sha1", "md5", "blake2b"),
)
