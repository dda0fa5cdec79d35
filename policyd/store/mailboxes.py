"""Mailboxes, and the invitations to register one."""

import hashlib
import secrets
from dataclasses import dataclass

from sqlalchemy import delete, insert, select, update

from policyd.gate.rules import Terms
from policyd.store.database import Tx
from policyd.store.tables import invites, mailboxes
from tollkit.addresses import Address


@dataclass(frozen=True)
class Mailbox:
    id: int
    address: str
    route: str
    public_key: str
    opens_sealed: bool
    whitelist_serial: int
    gated: bool | None
    price_sats: int | None
    created_at: int
    removed_at: int | None

    @property
    def terms(self) -> Terms:
        return Terms(self.gated, self.price_sats)


_LIVE = select(mailboxes).where(mailboxes.c.removed_at.is_(None))


def get(tx: Tx, mailbox_id: int) -> Mailbox:
    return tx.one(Mailbox, select(mailboxes).where(mailboxes.c.id == mailbox_id))


def find(tx: Tx, address: Address) -> Mailbox | None:
    return tx.first(Mailbox, _LIVE.where(mailboxes.c.address == str(address.without_tag())))


def owned_by(tx: Tx, public_key: str) -> list[Mailbox]:
    return tx.all(Mailbox, _LIVE.where(mailboxes.c.public_key == public_key))


def every(tx: Tx) -> list[Mailbox]:
    return tx.all(Mailbox, _LIVE.order_by(mailboxes.c.address))


def add(tx: Tx, address: Address, route: str, public_key: str, *, opens_sealed: bool) -> Mailbox:
    row = insert(mailboxes).values(
        address=str(address),
        route=route,
        public_key=public_key,
        opens_sealed=opens_sealed,
        whitelist_serial=0,
        created_at=tx.now,
    )
    return get(tx, tx.insert(row))


def set_terms(tx: Tx, mailbox_id: int, terms: Terms) -> None:
    tx.execute(update(mailboxes).filter_by(id=mailbox_id).values(terms._asdict()))


def remove(tx: Tx, mailbox_id: int) -> None:
    tx.execute(update(mailboxes).where(mailboxes.c.id == mailbox_id).values(removed_at=tx.now))


def new_invite(tx: Tx, lifetime: int) -> str:
    code = secrets.token_hex(16)
    tx.execute(insert(invites).values(digest=_digest(code), expires_at=tx.now + lifetime))
    return code


def use_invite(tx: Tx, code: str) -> bool:
    live = (invites.c.digest == _digest(code)) & (invites.c.expires_at > tx.now)
    return tx.execute(delete(invites).where(live)).rowcount == 1


def _digest(code: str) -> str:
    return hashlib.sha256(code.encode()).hexdigest()
