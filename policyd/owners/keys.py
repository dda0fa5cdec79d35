"""A mailbox changes keys: to its owner's next one, or to somebody else's."""

from typing import Annotated

from pydantic import PlainValidator

from pipe_transport.wire.keys import PublicKey
from pipe_transport.wire.registration import is_successor
from policyd import registry
from policyd.owners.visit import Body, Params, RefusalError, Visit
from policyd.store import mailboxes

Key = Annotated[PublicKey, PlainValidator(lambda value: PublicKey.parse(str(value)))]


class Rotation(Params):
    pubkey: Key
    proof: str


class Transfer(Params):
    pubkey: Key
    force: bool = False


def rotate(visit: Visit, given: Rotation) -> Body:
    """Everything stays. Waiting mail is sealed to the old key, which the same owner still has."""
    old, gateway = PublicKey(visit.mailbox.public_key), visit.gateway.keyring.public_key()
    if not is_successor(given.pubkey, old, gateway, given.proof):
        raise RefusalError(403, "proof: it is not the new key's signature")
    if mailboxes.owned_by(visit.tx, given.pubkey.hex):
        raise RefusalError(409, "the new key has a mailbox already")
    for mailbox in mailboxes.owned_by(visit.tx, old.hex):
        mailboxes.change(visit.tx, mailbox, public_key=given.pubkey.hex)
    return {"pubkey": given.pubkey.hex}


def transfer(visit: Visit, given: Transfer) -> Body:
    """Only the name, the admin's terms and senders' unspent stamps pass to the new owner."""
    mailbox = visit.mailbox
    if given.pubkey.hex == mailbox.public_key:
        raise RefusalError(409, f"{mailbox.address} has that key already")
    if (waiting := registry.count_waiting(visit.tx, mailbox)) and not given.force:
        raise RefusalError(
            409,
            f"{mailbox.address} has mail waiting ({waiting}); collect it, or use force",
        )
    registry.hand_over(visit.tx, mailbox, given.pubkey)
    return {"pubkey": given.pubkey.hex, "returned": waiting}
