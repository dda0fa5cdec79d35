"""The first tables."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

Id = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    _table(
        "acquaintances",
        ["mark"],
        _required("mark", sa.Text),
        _required("met_at", sa.BigInteger),
        _required("expires_at", sa.BigInteger),
    )
    _index("acquaintances", "expires_at")
    _table(
        "counters",
        ["name", "labels"],
        _required("name", sa.Text),
        _required("labels", sa.Text),
        _required("total", sa.BigInteger),
    )
    _table(
        "invites", ["digest"], _required("digest", sa.Text), _required("expires_at", sa.BigInteger)
    )
    _index("invites", "expires_at")
    _table(
        "logins",
        ["queue_id"],
        _required("queue_id", sa.Text),
        _required("expires_at", sa.BigInteger),
    )
    _index("logins", "expires_at")
    _table(
        "mailboxes",
        ["id"],
        _required("id", Id),
        _required("address", sa.Text),
        _required("route", sa.Text),
        _required("public_key", sa.Text),
        _required("opens_sealed", sa.Boolean),
        _required("whitelist_serial", sa.BigInteger),
        _required("asleep", sa.Boolean),
        _required("listed", sa.Boolean),
        sa.Column("digest_due_at", sa.BigInteger),
        sa.Column("gated", sa.Boolean),
        sa.Column("price_sats", sa.BigInteger),
        _required("created_at", sa.BigInteger),
        sa.Column("removed_at", sa.BigInteger),
    )
    _index("mailboxes", "digest_due_at")
    _index("mailboxes", "public_key")
    _partial_index("uq_mailboxes_live", "mailboxes", ["address"], "removed_at IS NULL", unique=True)
    _table(
        "plans",
        ["id"],
        _required("id", Id),
        _required("state", sa.Text),
        _required("nonce", sa.Text),
        _required("purchased_at", sa.Text),
        _required("key_hash", sa.Text),
        _required("bound", sa.Text),
        _required("bought", sa.Text),
        sa.Column("payment_id", Id),
        _required("expires_at", sa.BigInteger),
    )
    _index("plans", "expires_at")
    _index("plans", "key_hash")
    _index("plans", "nonce")
    _table(
        "posts",
        ["name"],
        _required("name", sa.Text),
        _required("holder", sa.Text),
        _required("expires_at", sa.BigInteger),
    )
    _table(
        "reputations",
        ["account"],
        _required("account", sa.Text),
        _required("accepted", sa.Integer),
        _required("rejected", sa.Integer),
        _required("expires_at", sa.BigInteger),
    )
    _index("reputations", "expires_at")
    _table(
        "tallies",
        ["name"],
        _required("name", sa.Text),
        _required("amount", sa.BigInteger),
        _required("expires_at", sa.BigInteger),
    )
    _index("tallies", "expires_at")
    _table(
        "turns",
        ["recipient", "sender"],
        _required("recipient", sa.Text),
        _required("sender", sa.Text),
        _required("waiter", sa.Text),
        _required("attempts_left", sa.Integer),
        _required("expires_at", sa.BigInteger),
    )
    _index("turns", "expires_at")
    _table(
        "verdicts",
        ["id"],
        _required("id", Id),
        _required("at", sa.BigInteger),
        sa.Column("mailbox_id", Id),
        _required("stage", sa.Text),
        _required("queue_id", sa.Text),
        _required("client", sa.Text),
        _required("sender", sa.Text),
        _required("author", sa.Text),
        _required("recipient", sa.Text),
        _required("retry_key", sa.Text),
        _required("message_id", sa.Text),
        _required("subject", sa.Text),
        _required("action", sa.Text),
        _required("reason", sa.Text),
        _required("detail", sa.Text),
        _required("checks", sa.Text),
    )
    _index("verdicts", "at")
    _table(
        "correspondents",
        ["mailbox_id", "mark"],
        _reference("correspondents", "mailbox_id", "mailboxes"),
        _required("mark", sa.Text),
        _required("uses", sa.Integer),
        _required("expires_at", sa.BigInteger),
    )
    _index("correspondents", "expires_at")
    _table(
        "greylist",
        ["mailbox_id", "retry_key"],
        _reference("greylist", "mailbox_id", "mailboxes"),
        _required("retry_key", sa.Text),
        _required("tried_at", sa.BigInteger),
        _required("expires_at", sa.BigInteger),
    )
    _index("greylist", "expires_at")
    _table(
        "parcels",
        ["id"],
        _required("id", Id),
        _required("uuid", sa.Text),
        _reference("parcels", "mailbox_id", "mailboxes"),
        _required("recipient", sa.Text),
        _required("fingerprint", sa.Text),
        _required("sender", sa.Text),
        _required("envelope_sender", sa.Text),
        _required("authenticated", sa.Boolean),
        sa.Column("account", sa.Text),
        _required("subject", sa.Text),
        sa.Column("message_id", sa.Text),
        sa.Column("correspondent", sa.Text),
        sa.Column("return_address", sa.Text),
        _required("received_at", sa.BigInteger),
        sa.UniqueConstraint("uuid", name="uq_parcels_uuid"),
    )
    _table(
        "plan_names",
        ["digest", "plan_id"],
        _required("digest", sa.Text),
        _reference("plan_names", "plan_id", "plans"),
        _required("sealed", sa.LargeBinary),
    )
    _index("plan_names", "plan_id")
    _table(
        "plan_orders",
        ["reference"],
        _required("reference", sa.Text),
        _required("rail", sa.Text),
        _required("kind", sa.Text),
        _reference("plan_orders", "plan_id", "plans", nullable=True),
        _required("sats", sa.BigInteger),
        _required("state", sa.Text),
        sa.Column("error", sa.Text),
        _required("expires_at", sa.BigInteger),
    )
    _index("plan_orders", "expires_at")
    _index("plan_orders", "plan_id")
    _index("plan_orders", "state")
    _table(
        "sendings",
        ["mailbox_id", "name"],
        _reference("sendings", "mailbox_id", "mailboxes"),
        _required("name", sa.Text),
        _required("recipients", sa.Integer),
        _required("sent", sa.Boolean),
        _required("expires_at", sa.BigInteger),
    )
    _index("sendings", "expires_at")
    _table(
        "tokens",
        ["mailbox_id", "code"],
        _reference("tokens", "mailbox_id", "mailboxes"),
        _required("code", sa.Text),
        _required("label", sa.Text),
        sa.Column("sender", sa.Text),
        _required("created_at", sa.BigInteger),
        sa.Column("revoked_at", sa.BigInteger),
        _required("expires_at", sa.BigInteger),
    )
    _index("tokens", "expires_at")
    _table(
        "whitelist",
        ["mailbox_id", "kind", "value"],
        _reference("whitelist", "mailbox_id", "mailboxes"),
        _required("kind", sa.Text),
        _required("value", sa.Text),
        _required("discount", sa.Integer),
        _required("blocked", sa.Boolean),
    )
    _index("whitelist", "mailbox_id", "blocked")
    _table(
        "bodies",
        ["parcel_id", "piece"],
        _reference("bodies", "parcel_id", "parcels"),
        _required("piece", sa.Integer),
        _required("sealed_to", sa.Text),
        _required("sealed", sa.LargeBinary),
    )
    _table(
        "deliveries",
        ["parcel_id"],
        _reference("deliveries", "parcel_id", "parcels"),
        _reference("deliveries", "mailbox_id", "mailboxes"),
        _required("fingerprint", sa.Text),
        _required("reason", sa.Text),
        _required("state", sa.Text),
        sa.Column("outcome", sa.Text),
        _required("attempts", sa.Integer),
        _required("queued_at", sa.BigInteger),
        _required("due_at", sa.BigInteger),
        sa.Column("finished_at", sa.BigInteger),
    )
    _index("deliveries", "state", "mailbox_id", "attempts", "parcel_id", "due_at")
    _index("deliveries", "state", "queued_at")
    _partial_index(
        "uq_deliveries_once",
        "deliveries",
        ["mailbox_id", "fingerprint"],
        "state != 'failed'",
        unique=True,
    )
    _table(
        "holds",
        ["id"],
        _required("id", Id),
        _required("token", sa.Text),
        _reference("holds", "mailbox_id", "mailboxes"),
        _required("recipient", sa.Text),
        _required("retry_key", sa.Text),
        _required("account", sa.Text),
        _reference("holds", "parcel_id", "parcels", nullable=True),
        _required("price_sats", sa.BigInteger),
        sa.Column("work_bits", sa.Integer),
        _required("size_class", sa.Integer),
        _required("book_stamps", sa.Integer),
        _required("proofs", sa.JSON),
        _required("held_bytes", sa.BigInteger),
        _required("noticed", sa.Boolean),
        _required("reply", sa.Text),
        _required("state", sa.Text),
        _required("created_at", sa.BigInteger),
        _required("expires_at", sa.BigInteger),
        _required("billed_until", sa.BigInteger),
        sa.UniqueConstraint("token", name="uq_holds_token"),
    )
    _index("holds", "account", "created_at")
    _index("holds", "parcel_id")
    _index("holds", "state", "billed_until")
    _index("holds", "state", "expires_at")
    _partial_index(
        "uq_holds_open", "holds", ["mailbox_id", "retry_key"], "state = 'open'", unique=True
    )
    _table(
        "letters",
        ["id"],
        _required("id", Id),
        _required("uuid", sa.Text),
        _reference("letters", "mailbox_id", "mailboxes"),
        _reference("letters", "parcel_id", "parcels", nullable=True),
        _required("kind", sa.Text),
        _required("address", sa.Text),
        _required("facts", sa.JSON),
        _required("state", sa.Text),
        _required("attempts", sa.Integer),
        _required("created_at", sa.BigInteger),
        _required("due_at", sa.BigInteger),
        sa.Column("sent_at", sa.BigInteger),
        sa.UniqueConstraint("parcel_id", "kind", name="uq_letters_parcel_id_kind"),
    )
    _index("letters", "address", "sent_at")
    _index("letters", "state", "due_at")
    _table(
        "invoices",
        ["id"],
        _required("id", Id),
        _required("purpose", sa.Text),
        _required("amount", sa.BigInteger),
        _required("unit", sa.Text),
        _required("stamps", sa.Integer),
        _reference("invoices", "hold_id", "holds", nullable=True),
        _reference("invoices", "mailbox_id", "mailboxes", nullable=True),
        _required("size_class", sa.Integer),
        sa.Column("code", sa.Text),
        _required("rail", sa.Text),
        _required("reference", sa.Text),
        _required("request", sa.Text),
        _required("state", sa.Text),
        _required("expires_at", sa.BigInteger),
        sa.UniqueConstraint("rail", "reference", name="uq_invoices_rail_reference"),
    )
    _index("invoices", "code")
    _index("invoices", "hold_id")
    _index("invoices", "state", "expires_at")
    _table(
        "payments",
        ["id"],
        _required("id", Id),
        _required("rail", sa.Text),
        _required("reference", sa.Text),
        _required("method", sa.Text),
        _required("amount", sa.BigInteger),
        _required("unit", sa.Text),
        _required("account", sa.Text),
        _required("stamps", sa.Integer),
        _reference("payments", "hold_id", "holds", nullable=True),
        sa.Column("charge", sa.Text),
        sa.Column("problem", sa.Text),
        _required("received_at", sa.BigInteger),
        _required("refunded", sa.BigInteger),
        _required("disputed", sa.Boolean),
        sa.UniqueConstraint("reference", "rail", name="uq_payments_reference_rail"),
    )
    _index("payments", "charge")
    _index("payments", "hold_id")
    _index("payments", "problem")
    _table(
        "ledger",
        ["id"],
        _required("id", Id),
        _required("at", sa.BigInteger),
        _required("kind", sa.Text),
        _reference("ledger", "payment_id", "payments"),
        _required("stamps", sa.Integer),
        _required("amount", sa.BigInteger),
        _required("note", sa.Text),
    )
    _index("ledger", "payment_id")
    _table(
        "stamps",
        ["id"],
        _required("id", Id),
        _reference("stamps", "payment_id", "payments"),
        _required("account", sa.Text),
        _reference("stamps", "mailbox_id", "mailboxes", nullable=True),
        _required("size_class", sa.Integer),
        _required("state", sa.Text),
        _reference("stamps", "hold_id", "holds", nullable=True),
        sa.Column("claimed_by", sa.Text),
        sa.Column("claimed_until", sa.BigInteger),
        _reference("stamps", "spent_on", "parcels", nullable=True),
    )
    _index("stamps", "account", "state")
    _index("stamps", "claimed_by")
    _index("stamps", "hold_id")
    _index("stamps", "payment_id")
    _index("stamps", "spent_on")


def _table(name: str, key: list[str], *items: Any) -> None:
    op.create_table(name, *items, sa.PrimaryKeyConstraint(*key, name=f"pk_{name}"))


def _required(name: str, kind: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False)


def _reference(table: str, name: str, target: str, *, nullable: bool = False) -> sa.Column[Any]:
    key = sa.ForeignKey(f"{target}.id", name=f"fk_{table}_{name}")
    return sa.Column(name, Id, key, nullable=nullable)


def _index(table: str, *columns: str) -> None:
    op.create_index("_".join(["ix", table, *columns]), table, list(columns))


def _partial_index(
    name: str, table: str, columns: list[str], condition: str, *, unique: bool = False
) -> None:
    where = sa.text(condition)
    op.create_index(name, table, columns, unique=unique, sqlite_where=where, postgresql_where=where)
