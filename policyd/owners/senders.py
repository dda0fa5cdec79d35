"""The whitelist and block list of a mailbox that has no daemon to keep them."""

from typing import Annotated

from pydantic import Field, PlainValidator

from pipe_transport.wire.packets import MAX_WHITELIST_ENTRIES
from policyd.admission import dispatch, listing
from policyd.owners.visit import Body, ById, Params, RefusalError, Visit
from policyd.store import deliveries, parcels, whitelists
from tollkit.whitelist import BLOCKED, FREE, Entry, Treatment

MAX_RECENT = 50


class Named(Params):
    entry: Annotated[Entry, PlainValidator(lambda value: Entry.guess(str(value)))]


class Listed(Named):
    blocked: bool = False
    discount: int = Field(100, ge=1, le=100)


def list_all(visit: Visit, _: Params) -> Body:
    entries = sorted(whitelists.of(visit.tx, visit.mailbox.id).items())
    return {
        "senders": [
            {"entry": str(entry), "type": entry.kind} | how._asdict() for entry, how in entries
        ]
    }


def add(visit: Visit, given: Listed) -> Body:
    _change(visit, given.entry, BLOCKED if given.blocked else Treatment(given.discount))
    return {"entry": str(given.entry)}


def remove(visit: Visit, given: Named) -> Body:
    _change(visit, given.entry, None)
    return {"entry": str(given.entry)}


def list_paid(visit: Visit, _: Params) -> Body:
    """Paid mail that has been delivered, and whose sender is yet to be accepted."""
    undecided = deliveries.undecided_paid(visit.tx, visit.mailbox.id, MAX_RECENT)
    found = (parcels.get(visit.tx, delivery.parcel_id) for delivery in undecided)
    return {
        "messages": [
            {
                "id": it.uuid,
                "from": it.sender,
                "authenticated": it.authenticated,
                "subject": it.subject,
            }
            for it in found
        ]
    }


def accept(visit: Visit, which: ById) -> Body:
    delivery = deliveries.by_uuid(visit.tx, which.id)
    if delivery is None or delivery.mailbox_id != visit.mailbox.id or delivery.state != "delivered":
        raise RefusalError(404, "no such message has been delivered")
    if sender := parcels.get(visit.tx, delivery.parcel_id).sender:
        _change(visit, Entry.parse("address", sender), FREE)
    dispatch.acknowledge(visit.tx, delivery, "accepted")
    return {"accepted": True, "id": which.id}


def _change(visit: Visit, entry: Entry, how: Treatment | None) -> None:
    mailbox = visit.mailbox
    if mailbox.has_daemon:
        raise RefusalError(409, f"the daemon of {mailbox.address} keeps its list; change it there")
    entries = whitelists.of(visit.tx, mailbox.id)
    if how:
        entries[entry] = how
    elif entries.pop(entry, None) is None:
        raise RefusalError(404, f"{entry} is not on the list")
    if len(entries) > MAX_WHITELIST_ENTRIES:
        raise RefusalError(409, f"the list has at most {MAX_WHITELIST_ENTRIES:,} entries")
    listing.replace(visit.tx, mailbox.id, mailbox.whitelist_serial, entries)
