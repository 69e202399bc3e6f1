"""Hosts, and the work that passes between them."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_TEXT, _WHOLE, _BIG, _TIME = sa.String(), sa.Integer(), sa.BigInteger(), sa.Float()


def _columns(nullable: bool, **kinds: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind, nullable=nullable) for name, kind in kinds.items()]


def upgrade() -> None:
    op.create_table(
        "host", *_columns(False, id=_TEXT, name=_TEXT, directory=_TEXT, policy=_TEXT), sa.PrimaryKeyConstraint("id")
    )  # fmt: skip
    counts = ("running", "bytes_running", "bytes_done")
    op.create_table(
        "errand", *_columns(False, id=_ID, job_id=_WHOLE, after=_BIG, unattended=sa.Boolean(), lease_until=_TIME),
        *_columns(True, lane_id=_WHOLE, until=_BIG, deadline=_TIME, holder=_TEXT, worker=_TEXT, outcome=sa.JSON()),
        *(sa.Column(name, _BIG, nullable=False, server_default="0") for name in counts),
        sa.PrimaryKeyConstraint("id"), sqlite_autoincrement=True,
    )  # fmt: skip
    op.create_table(
        "question", *_columns(False, id=_ID, holder=_TEXT, kind=_TEXT, text=_TEXT),
        *_columns(True, worker=_TEXT, answer=_TEXT, failure=_TEXT),
        sa.PrimaryKeyConstraint("id"), sqlite_autoincrement=True,
    )  # fmt: skip
    for table, columns in {
        "identity": _columns(True, policy=_TEXT),
        "job": _columns(True, host=_TEXT, worker=_TEXT),
        "worker": _columns(True, version=_TEXT, reaches=sa.JSON(), lease_until=_TIME),
    }.items():
        for column in columns:
            op.add_column(table, column)
