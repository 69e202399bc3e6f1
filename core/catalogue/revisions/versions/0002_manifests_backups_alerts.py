"""Manifests in the stores, further digests, bag metadata, backups and alerts."""

from typing import Any

import sqlalchemy as sa
from alembic import op

from archops.core.catalogue import sqlite

revision = "0002"
down_revision = "0001"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _needed(name: str, kind: Any, *more: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, *more, nullable=False, **options)


def _count(name: str) -> sa.Column[Any]:
    return _needed(name, sa.BigInteger(), server_default="0")


def upgrade() -> None:
    op.create_table(
        "backlog",
        _needed("id", _ID, primary_key=True),
        _needed("store_id", sa.Integer(), index=True),
        sa.Column("version_id", sa.BigInteger()),
        sa.Column("entry_id", sa.BigInteger()),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "cover",
        _needed("collection_id", sa.Integer(), primary_key=True),
        _needed("store_id", sa.Integer(), primary_key=True),
    )
    op.create_table(
        "manifest",
        _needed("store_id", sa.Integer(), primary_key=True),
        _count("segment"),
        _count("since"),
        sa.Column("described", sa.String()),
        sa.Column("checked_at", sa.Float()),
        _count("unlisted"),
        sa.Column("listed_at", sa.Float()),
        sa.Column("lists", sa.JSON()),
    )
    op.create_table(
        "digest",
        _needed("version_id", sa.BigInteger(), sa.ForeignKey("version.id"), primary_key=True),
        _needed("algorithm", sa.String(), primary_key=True),
        _needed("value", sa.LargeBinary()),
        _needed("supplied", sa.Boolean()),
    )
    op.create_table(
        "bag_info",
        _needed("id", sa.Integer(), primary_key=True),
        _needed("collection_id", sa.Integer(), sa.ForeignKey("collection.id")),
        _needed("fields", sa.JSON()),
    )
    op.create_table(
        "backup",
        _needed("id", sa.Integer(), primary_key=True),
        _needed("store_id", sa.Integer(), sa.ForeignKey("store.id")),
        _needed("key", sa.LargeBinary()),
        _needed("at", sa.Float()),
        _needed("event_id", sa.BigInteger()),
    )
    op.create_table(
        "contact",
        _needed("name", sa.String(), primary_key=True),
        _needed("event_id", sa.BigInteger()),
        _needed("told", sa.JSON()),
        sa.Column("sent_at", sa.Float()),
        _count("attempts"),
        sa.Column("not_before", sa.Float()),
        sa.Column("error", sa.String()),
    )
    sqlite.watch_changes(op.get_bind())
    # No store has manifests yet, so all that they hold is backlog.
    op.execute(
        "INSERT INTO cover (collection_id, store_id) SELECT DISTINCT collection_id, store_id FROM copy"
    )
    op.execute("INSERT INTO backlog (store_id, version_id) SELECT store_id, version_id FROM copy")
