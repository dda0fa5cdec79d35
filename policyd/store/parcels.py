"""Parcels: what is known about one message for one mailbox, and its sealed body."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from uuid import uuid4

from sqlalchemy import delete, func, insert, or_, select

from policyd.store.database import Tx
from policyd.store.tables import bodies, parcels


@dataclass(frozen=True)
class Label:
    """What stays readable when the body is sealed."""

    recipient: str
    fingerprint: str
    sender: str
    envelope_sender: str
    authenticated: bool
    account: str | None  # the proven address whose reputation it bears on
    subject: str
    message_id: str | None
    correspondent: str | None  # who may get a notice or a receipt
    return_address: str | None  # who is told of a failure


@dataclass(frozen=True)
class Parcel(Label):
    id: int
    uuid: str
    mailbox_id: int
    received_at: int


@dataclass(frozen=True)
class Body:
    sealed_to: str
    sealed: bytes


def add(tx: Tx, mailbox_id: int, label: Label, body: Body) -> Parcel:
    parcel_id = tx.insert(
        insert(parcels).values(
            uuid=str(uuid4()), mailbox_id=mailbox_id, received_at=tx.now, **asdict(label)
        )
    )
    tx.execute(
        insert(bodies).values(parcel_id=parcel_id, sealed_to=body.sealed_to, sealed=body.sealed)
    )
    return get(tx, parcel_id)


def get(tx: Tx, parcel_id: int) -> Parcel:
    return tx.one(Parcel, select(parcels).filter_by(id=parcel_id))


def by_uuid(tx: Tx, uuid: str) -> Parcel | None:
    return tx.first(Parcel, select(parcels).filter_by(uuid=uuid))


def search(tx: Tx, terms: Sequence[str], limit: int) -> list[Parcel]:
    """The newest that have one of the terms as id, Message-ID or sender."""
    columns = (parcels.c.uuid, parcels.c.message_id, parcels.c.sender)
    query = select(parcels).where(or_(*(column.in_(terms) for column in columns)))
    return tx.all(Parcel, query.order_by(parcels.c.id.desc()).limit(limit))


def with_fingerprints(tx: Tx, fingerprints: Sequence[str]) -> list[Parcel]:
    query = select(parcels).where(parcels.c.fingerprint.in_(fingerprints))
    return tx.all(Parcel, query.order_by(parcels.c.id))


def body(tx: Tx, parcel_id: int) -> Body:
    return tx.one(Body, select(bodies.c.sealed_to, bodies.c.sealed).filter_by(parcel_id=parcel_id))


def count_sealed_to(tx: Tx, keys: Sequence[str]) -> int:
    return int(tx.scalar(select(func.count()).where(bodies.c.sealed_to.in_(keys))))


def erase_body(tx: Tx, parcel_id: int) -> None:
    tx.execute(delete(bodies).filter_by(parcel_id=parcel_id))
