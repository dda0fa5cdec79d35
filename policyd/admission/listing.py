"""A mailbox's list of senders has changed, and so has the verdict on some of its held mail."""

from policyd.admission import dispatch
from policyd.gate.verdict import Reason
from policyd.store import holds, parcels, whitelists
from policyd.store.database import Tx
from tollkit.addresses import Address
from tollkit.whitelist import FREE, Listing, entries_naming


def replace(tx: Tx, mailbox_id: int, serial: int, listing: Listing) -> None:
    """Held mail does not wait for a retry, which in `hold` mode would never come."""
    whitelists.replace(tx, mailbox_id, serial, listing)
    for hold in holds.open_for(tx, mailbox_id):
        parcel = parcels.get(tx, hold.parcel_id) if hold.parcel_id else None
        sender = Address.parse_or_none(parcel.sender) if parcel else None
        if parcel is None or sender is None:
            continue
        how = next((listing[entry] for entry in entries_naming(sender) if entry in listing), None)
        if how == FREE and parcel.authenticated:
            dispatch.release(tx, hold, Reason.WHITELIST)
        elif how and how.blocked:
            holds.discard(tx, hold, "expired")
