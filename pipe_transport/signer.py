"""Turns stored mail into the GATE_MESSAGE that its recipient can open."""

import base64

from pipe_transport.outbox import Consignment
from pipe_transport.wire.keys import Identity, PublicKey
from pipe_transport.wire.packets import GateMessage


def gate_message(gateway: Identity, recipient: PublicKey, consignment: Consignment) -> GateMessage:
    """Mail that is sealed to the recipient goes as it is: the gateway cannot open it."""
    as_stored = consignment.sealed_to == recipient
    body = consignment.sealed if as_stored else gateway.unseal(consignment.sealed)
    encoded = base64.b64encode(body).decode()
    return GateMessage(
        id=consignment.id,
        sender=consignment.sender,
        to=consignment.recipient,
        authenticated=consignment.authenticated,
        received_at=consignment.received_at * 1000,
        inbox="gate" if consignment.payment else "main",
        payment=consignment.payment,
        sealed=encoded if as_stored else None,
        mime=None if as_stored else encoded,
    )
