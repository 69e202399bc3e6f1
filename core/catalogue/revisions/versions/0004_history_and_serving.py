"""Snapshots, tombstones, tokens, shares, metadata and media types."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from archops.core.catalogue import sqlite

revision = "0004"
down_revision = "0003"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_TEXT, _WHOLE, _TIME, _BYTES = sa.String(), sa.Integer(), sa.Float(), sa.LargeBinary()


def _needed(**kinds: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=False) for name, kind in kinds.items()]


def _table(name: str, key: list[str], *columns: Any) -> None:
    owned = any(column.name == "collection_id" for column in columns)
    belongs = [sa.ForeignKeyConstraint(["collection_id"], ["collection.id"])] * owned
    op.create_table(name, *columns, sa.PrimaryKeyConstraint(*key), *belongs)


def upgrade() -> None:
    counts = ("added", "changed", "deleted")
    _table(
        "snapshot", ["id"], *_needed(id=_ID, collection_id=_WHOLE, number=_WHOLE), sa.Column("job_id", _WHOLE),
        *_needed(at=_TIME, author=_TEXT, message=_TEXT),
        *(sa.Column(name, sa.BigInteger(), nullable=False, server_default="0") for name in counts),
    )  # fmt: skip
    op.create_index("snapshot_number", "snapshot", ["collection_id", "number"], unique=True)
    op.create_index("ix_snapshot_job_id", "snapshot", ["job_id"])
    _table(
        "tombstone", ["id"], *_needed(id=_ID, collection_id=_WHOLE, path=_BYTES, number=_WHOLE, digest=_BYTES)
    )
    op.create_index("ix_tombstone_collection_id", "tombstone", ["collection_id"])
    _table(
        "intent", ["id"], *_needed(id=_ID, job_id=_WHOLE, collection_id=_WHOLE, path=_BYTES, plain=_BYTES),
        *_needed(number=_WHOLE, algorithm=_TEXT, digest=_BYTES),
    )  # fmt: skip
    _table(
        "token", ["id"], *_needed(id=_TEXT, name=_TEXT, role=_TEXT, created_at=_TIME, expires_at=_TIME),
        sa.Column("revoked_at", _TIME),
    )  # fmt: skip
    _table(
        "share", ["collection_id", "name"], *_needed(collection_id=_WHOLE, name=_TEXT, writes=sa.Boolean())
    )
    _table(
        "note", ["id"], *_needed(id=_ID, file_uid=_TEXT, revision=_WHOLE, latest=sa.Boolean()),
        *_needed(at=_TIME, author=_TEXT, fields=sa.JSON()),
    )  # fmt: skip
    op.create_index("note_revision", "note", ["file_uid", "revision"], unique=True)
    _table("pause", ["actor"], *_needed(actor=_TEXT, jobs=sa.JSON()))
    op.add_column("version", sa.Column("media_type", _TEXT))
    op.add_column("backlog", sa.Column("tombstone_id", sa.BigInteger()))
    op.create_index("ix_file_uid", "file", ["uid"])
    sqlite.watch_tombstones(op.get_bind())
    op.execute("""
        INSERT INTO snapshot (collection_id, number, job_id, at, author, message, added, changed)
        SELECT collection_id, row_number() OVER (PARTITION BY collection_id ORDER BY max(version.created_at)),
            job.id, max(version.created_at), job.actor, job.title,
            count(*) FILTER (WHERE number = 1), count(*) FILTER (WHERE number > 1)
        FROM version JOIN file ON file.id = file_id JOIN job ON job.id = job_id GROUP BY collection_id, job.id
    """)
