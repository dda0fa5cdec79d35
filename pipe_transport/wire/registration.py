"""The request by which a key claims a mailbox, and the proof that goes with it."""

from pydantic import Field

from pipe_transport.wire import signatures
from pipe_transport.wire.keys import Identity, PublicKey
from pipe_transport.wire.packets import Fields, Text

_PURPOSE = "REGISTER"


class GatewayInfo(Fields):
    """The answer to GET /api/gateway."""

    pubkey: str
    domains: list[str] = Field(min_length=1)
    registration: str


class Registration(Fields):
    """The body of POST /api/register."""

    username: Text
    pubkey: Text
    signature: Text
    domain: Text | None = None
    sealed: bool | None = None
    invite: Text | None = None

    @classmethod
    def signed(
        cls, owner: Identity, gateway: PublicKey, username: str, domain: str, invite: str | None
    ) -> "Registration":
        unsigned = cls(
            username=username,
            pubkey=owner.public.hex,
            signature="",
            domain=domain,
            sealed=True,
            invite=invite,
        )
        signature = signatures.sign(owner, _PURPOSE, gateway, unsigned._claims())
        return unsigned.model_copy(update={"signature": signature})

    def is_proved(self, owner: PublicKey, gateway: PublicKey) -> bool:
        return signatures.is_signed(owner, _PURPOSE, gateway, self._claims(), self.signature)

    def _claims(self) -> dict[str, object]:
        return {name: value for name, value in self.as_json().items() if name != "signature"}


def succession_proof(new: Identity, old: PublicKey, audience: PublicKey) -> str:
    """The new key's consent to follow the old, which also shows that somebody holds it."""
    return signatures.sign(new, "ROTATE", audience, {"from": old.hex})


def is_successor(new: PublicKey, old: PublicKey, audience: PublicKey, proof: str) -> bool:
    return signatures.is_signed(new, "ROTATE", audience, {"from": old.hex}, proof)
