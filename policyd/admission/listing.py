"""A mailbox's list of senders has changed, and so has the verdict on some of its held mail."""

from policyd.admission import dispatch
from policyd.gate.verdict import Reason
from policyd.store import holds, whitelists
from policyd.store.database import Tx
from tollkit.addresses import Address
from tollkit.whitelist import BLOCKED, FREE, Entry, Listing, Treatment, entries_naming


def replace(tx: Tx, mailbox_id: int, serial: int, listing: Listing) -> None:
    """Held mail does not wait for a retry, which in `hold` mode would never come."""
    whitelists.replace(tx, mailbox_id, serial, listing)
    for hold in holds.open_for(tx, mailbox_id):
        claimed = Address.parse_or_none(hold.sender)
        proven = [_treatment(listing, Entry(*proof)) for proof in hold.proofs]
        if BLOCKED in proven or (
            claimed and _treatment(listing, entries_naming(claimed)[0]) == BLOCKED
        ):
            holds.discard(tx, hold, "expired")
        elif FREE in proven and hold.parcel_id:
            dispatch.release(tx, hold, Reason.WHITELIST)


def _treatment(listing: Listing, entry: Entry) -> Treatment | None:
    entries = entries_naming(Address.parse(entry.value)) if entry.kind == "address" else [entry]
    return next((listing[each] for each in entries if each in listing), None)
