"""The tables about the parts of large files. They are part of the schema in `tables`."""

from typing import Any

from sqlalchemy import Table

from archops.core.catalogue.tables import Base, _big, _json, metadata


class Blocks(Base, table=True):
    version_id: int = _big(primary_key=True, foreign_key="version.id", ondelete="CASCADE")
    size: int
    digests: bytes
    """One after another."""


class Damage(Base, table=True):
    """Where a corrupt copy differed from its version's blocks when it was last read."""

    copy_id: int = _big(primary_key=True, foreign_key="copy.id", ondelete="CASCADE")
    spans: list[Any] = _json()
    """Pairs of a first byte and the byte after the last, in order."""


blocks: Table = metadata.tables["blocks"]
damage: Table = metadata.tables["damage"]
