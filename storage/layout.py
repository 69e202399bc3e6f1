"""Where things lie in a store. docs/stores.md describes the same for people."""

import hashlib
import json
import re
from dataclasses import dataclass

PRIVATE = b".archops"
MARKER = PRIVATE + b"/store.json"
PARTIAL = PRIVATE + b"/partial"
QUARANTINE = PRIVATE + b"/quarantine"
VERSIONS = PRIVATE + b"/versions"
MANIFESTS = PRIVATE + b"/manifests"
LISTS = PRIVATE + b"/checksums"
BACKUPS = PRIVATE + b"/backups"
RECORDS = (MANIFESTS + b"/", LISTS + b"/", BACKUPS + b"/")
"""What the keys of the archive's own records start with."""
RESTORING = b".archops-restore-"
"""With an archive's id, the directory in which a restore verifies files before it names them."""
FORMAT = 1
CHUNKED = "chunked"
"""The type of store whose files are not plain files."""


@dataclass(frozen=True)
class Marker:
    """What tells a store from an empty mount point or a swapped disk."""

    store: str
    archive: str
    name: str
    chunked: bool = False

    def encode(self) -> bytes:
        fields = {"format": FORMAT, "store": self.store, "archive": self.archive, "name": self.name}
        return json.dumps(fields | ({"type": CHUNKED} if self.chunked else {}), indent=2).encode() + b"\n"

    @classmethod
    def decode(cls, data: bytes) -> "Marker":
        """Raise `ValueError` if the marker is garbled or of a later format."""
        try:
            fields = json.loads(data)
            if fields["format"] <= FORMAT:
                chunked = fields.get("type") == CHUNKED
                return cls(str(fields["store"]), str(fields["archive"]), str(fields["name"]), chunked)
        except (ValueError, KeyError, TypeError):
            raise ValueError("a garbled store marker") from None
        raise ValueError("the store marker of a newer archops")


def plain_key(collection: str, path: bytes) -> bytes:
    """The key of a file's current version."""
    return collection.encode() + b"/" + path


def private_key(plain: bytes, number: int, digest: bytes) -> bytes:
    """The key of an earlier version, or of one whose name the store cannot hold.

    It depends on nothing random, so a resumed job finds what it wrote before.
    """
    tag = hashlib.sha256(b"%s\0%d\0%s" % (plain, number, digest)).hexdigest()[:24].encode()
    return b"%s/%s/%s.v%d.%s" % (VERSIONS, tag[:2], tag, number, _tame(plain))


def quarantine_key(key: bytes, unique: str) -> bytes:
    return b"%s/%s.%s" % (QUARANTINE, unique.encode(), _tame(key))


def partial_key(holder: str, batch: int, number: int, below: bytes = PARTIAL) -> bytes:
    return b"%s/%s/%d/%d" % (below, holder.encode(), batch, number)


def _tame(key: bytes) -> bytes:
    """The last part of a key in characters that every store takes, as a hint for people."""
    return re.sub(rb"[^A-Za-z0-9._-]", b"_", key.rpartition(b"/")[2][-60:]).rstrip(b".") or b"_"
