"""Verdicts on their way through Postfix's queue, and what the users of an alias share."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"

Id = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    op.create_table(
        "endorsements",
        sa.Column("mark", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("spf", sa.Text, nullable=False),
        sa.Column("author_proven", sa.Boolean, nullable=False),
        sa.Column("size", sa.BigInteger, nullable=False),
        sa.Column("fingerprint", sa.Text, nullable=False),
        sa.Column("parcel", sa.Text),
        sa.Column("taken_as", sa.Text),
        sa.Column("expires_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("mark", name="pk_endorsements"),
    )
    op.create_index("ix_endorsements_expires_at", "endorsements", ["expires_at"])
    op.create_table(
        "hold_shares",
        sa.Column("hold_id", Id, nullable=False),
        sa.Column("address", sa.Text, nullable=False),
        sa.Column("target", sa.Text),
        sa.Column("left_out", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("hold_id", "address", name="pk_hold_shares"),
        sa.ForeignKeyConstraint(["hold_id"], ["holds.id"], name="fk_hold_shares_hold_id"),
    )
    op.create_index("ix_hold_shares_address", "hold_shares", ["address"])
    op.create_table(
        "alias_copies",
        sa.Column("parcel", sa.Text, nullable=False),
        sa.Column("original", sa.Text, nullable=False),
        sa.Column("expires_at", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("parcel", name="pk_alias_copies"),
    )
    op.create_index("ix_alias_copies_expires_at", "alias_copies", ["expires_at"])
