"""Block digests, and where corrupt copies are damaged. Audits fill them in for the versions that exist."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def _owner(name: str, column: str) -> sa.Column[int]:
    return sa.Column(name, sa.BigInteger(), sa.ForeignKey(column, ondelete="CASCADE"), primary_key=True)


def upgrade() -> None:
    op.create_table(
        "blocks",
        _owner("version_id", "version.id"),
        sa.Column("size", sa.Integer(), nullable=False),
        sa.Column("digests", sa.LargeBinary(), nullable=False),
    )
    op.create_table("damage", _owner("copy_id", "copy.id"), sa.Column("spans", sa.JSON(), nullable=False))
