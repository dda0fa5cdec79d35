"""The database, in the shape in which the signer's courier and routes use it."""

from pipe_transport.outbox import Consignment, Destination
from pipe_transport.wire.keys import PublicKey
from pipe_transport.wire.packets import Action, Payment, WhitelistAck
from policyd.admission import dispatch
from policyd.store import deliveries, ledger, mailboxes, parcels, whitelists
from policyd.store.database import Database, Tx
from policyd.store.deliveries import Delivery
from tollkit.units import HOUR
from tollkit.whitelist import Entry

LEASE_SECONDS = HOUR // 2  # longer than any attempt; a daemon's reconnection ends it early
FIRST_RETRY_SECONDS = 5
BATCH = 100


class StoredOutbox:
    def __init__(self, database: Database, give_up_after: int) -> None:
        self._database = database
        self._give_up_after = give_up_after

    def give_up_on_overdue(self) -> None:
        with self._database.read() as tx:
            if not deliveries.overdue(tx, self._give_up_after, limit=1):
                return
        with self._database.write() as tx:
            for delivery in deliveries.overdue(tx, self._give_up_after, BATCH):
                dispatch.give_up(tx, delivery)
            tx.ring("signer")  # there may be more

    def destinations_due(self) -> list[Destination]:
        with self._database.read() as tx:
            due = deliveries.destinations_due(tx)
        return [Destination(route, PublicKey(key)) for route, key in due]

    def lease_next(self, destination: Destination) -> Consignment | None:
        with self._database.write() as tx:
            delivery = deliveries.next_due(tx, destination.route, destination.key.hex)
            if delivery is None:
                return None
            deliveries.lease(tx, delivery, LEASE_SECONDS)
            return _consignment(tx, delivery)

    def delivered(self, consignment_id: str) -> None:
        with self._database.write() as tx:
            delivery = _delivery(tx, consignment_id)
            if delivery and delivery.state == "queued":
                deliveries.finish(tx, delivery, "delivered")

    def postpone(self, consignment_id: str) -> None:
        with self._database.write() as tx:
            if delivery := _delivery(tx, consignment_id):
                pause = FIRST_RETRY_SECONDS * 2 ** min(delivery.attempts - 1, 10)
                deliveries.postpone(tx, delivery, min(pause, HOUR))


class StoredRecipients:
    def __init__(self, database: Database) -> None:
        self._database = database

    def arrived(self, key: PublicKey) -> bool:
        # Anyone can connect, and a stranger should not get as far as the write lock.
        with self._database.read() as tx:
            owned = mailboxes.owned_by(tx, key.hex)
        for mailbox in owned:
            with self._database.write() as tx:
                deliveries.make_due(tx, mailbox.id)
        return bool(owned)

    def acknowledged(self, key: PublicKey, consignment_id: str, action: Action) -> None:
        with self._database.write() as tx:
            delivery = _delivery(tx, consignment_id)
            if delivery and mailboxes.get(tx, delivery.mailbox_id).public_key == key.hex:
                dispatch.acknowledge(tx, delivery, action)

    def replace_whitelist(self, key: PublicKey, serial: int, entries: set[Entry]) -> WhitelistAck:
        with self._database.write() as tx:
            owned = mailboxes.owned_by(tx, key.hex)
            last = max((mailbox.whitelist_serial for mailbox in owned), default=0)
            if serial <= last:
                return WhitelistAck(serial=last, applied=False)
            for mailbox in owned:
                whitelists.replace(tx, mailbox.id, serial, entries)
        return WhitelistAck(serial=serial, applied=True)


def _delivery(tx: Tx, consignment_id: str) -> Delivery | None:
    parcel = parcels.by_uuid(tx, consignment_id)
    return deliveries.find(tx, parcel.id) if parcel else None


def _consignment(tx: Tx, delivery: Delivery) -> Consignment:
    parcel = parcels.get(tx, delivery.parcel_id)
    body = parcels.body(tx, parcel.id)
    payment = None
    if paid := ledger.payment_for(tx, parcel.id):
        payment = Payment(
            method=paid.method, amount=paid.sats, currency="sats", invoice_id=paid.reference
        )
    return Consignment(
        id=parcel.uuid,
        sender=parcel.sender,
        authenticated=parcel.authenticated,
        recipient=parcel.recipient,
        received_at=parcel.received_at,
        payment=payment,
        sealed=body.sealed,
        sealed_to=PublicKey(body.sealed_to),
    )
