"""The route to Nostr.

At the first attempt the mail is turned into events, which take its place in the outbox. So a
retry sends the same ones, and each is erased when a relay has it.
"""

import asyncio
from contextlib import suppress

from nostr_sdk import Event, Keys, PublicKey
from pydantic import BaseModel

from pipe_transport.outbox import Consignment, RouteError, UndeliverableError
from pipe_transport.signer import Signer
from policyd.auth.resolver import DnsError
from policyd.gateway import Gateway
from policyd.nostr import events, keys, relay_guard, relays, text
from policyd.nostr.features import METHODS, Features
from policyd.nostr.opening import Opener
from policyd.nostr.vault import Vault
from policyd.store import parcels, plans
from policyd.store.database import Tx
from policyd.store.parcels import Body
from tollkit.message import Field, Message

NAME = "nostr"
MAX_DELIVERIES = 20  # at once

_DIRECTIONS = "X-Mailtoll-Nostr"
_EVENTS = b"\0events\n"  # no mail starts so: ours all start with a field


def directions(recipient: PublicKey, *, free_tier: bool) -> Field:
    return Field.of(_DIRECTIONS, f"{recipient.to_hex()} {'free' if free_tier else 'plan'}")


class _Batch(BaseModel):
    recipient: str
    sender: str  # its secret key, for AUTH
    relays: tuple[str, ...]  # the plan's
    events: list[str]


class NostrRoute:
    name = NAME

    def __init__(self, gateway: Gateway, vault: Vault, signer: Signer) -> None:
        self._gateway = gateway
        self._settings = gateway.config.nostr
        self._vault = vault
        self._signer = signer
        self._turns = asyncio.Semaphore(MAX_DELIVERIES)
        # A sender's key opens what it has sent, so it is the signer's alone if the admin allows.
        own = keys.derive_keys(signer.identity.seed, "sender")
        self.sender = vault.keys if self._settings.key_file else own

    def reaches(self, _key: str) -> bool:
        return True

    async def carry(self, key: str, consignment: Consignment) -> None:
        async with self._turns:
            batch = await asyncio.to_thread(self._batch, key, consignment)
            if batch.events:
                await self._publish_some(consignment, batch)
            # What is left are gift wraps of a text that is out, and that must not be returned now.
            with suppress(RouteError, UndeliverableError):
                while batch.events:
                    await self._publish_some(consignment, batch)

    async def _publish_some(self, consignment: Consignment, batch: _Batch) -> None:
        """As many as go to the same relays as the first."""
        kind, sender = _kind(batch.events[0]), Keys.parse(batch.sender)
        urls = [*self._settings.relays, *await asyncio.to_thread(self._safe, batch.relays)]
        if kind == events.GIFT_WRAP:
            urls = await self._inbox_of(PublicKey.parse(batch.recipient), urls)
            sender = Keys.generate()  # or AUTH would show whom the wrap is from
        async with relays.connected(urls, sender) as connected:
            while batch.events and _kind(batch.events[0]) == kind:
                await connected.publish(Event.from_json(batch.events[0]))
                del batch.events[0]
                await self._gateway.database.writing(self._keep, consignment, batch)

    async def _inbox_of(self, recipient: PublicKey, where_to_ask: list[str]) -> list[str]:
        async with relays.connected(where_to_ask, Keys.generate()) as connected:
            listed = await connected.inbox_of(recipient)
        if inbox := await asyncio.to_thread(self._safe, tuple(listed)):
            return inbox
        raise RouteError("the recipient lists no usable relay for gift wraps (kind 10050)")

    def _safe(self, urls: tuple[str, ...]) -> list[str]:
        if self._settings.allow_private_relays:
            return list(urls)
        lookups, safe = self._gateway.resolver.for_one_message(), []
        for url in urls:
            with suppress(DnsError):
                safe += [url] if relay_guard.is_safe(url, lookups) else []
        return safe

    def _batch(self, key: str, consignment: Consignment) -> _Batch:
        stored = self._signer.open(consignment)
        if stored.startswith(_EVENTS):
            return _Batch.model_validate_json(stored.removeprefix(_EVENTS))
        message, tier = Message.parse(stored), "plan"
        if consignment.recipient == key:  # a guest, whose key is only a hash
            key, tier = message.fields[0].text.split()
        recipient = PublicKey.parse(key)
        Opener(self._gateway, self._vault).open_new(recipient)
        contact = self._vault.mark(
            "greeted", keys.hash_of(recipient), f"{message.author} {consignment.authenticated}"
        )
        with self._gateway.database.read() as tx:
            features = self._vault.features_of(tx, recipient) if tier == "plan" else Features()
            is_first = plans.met_at(tx, contact) is None
        greeting = self._gateway.config.gateway.domains[0] if is_first else None
        whole = text.render(message, proven=consignment.authenticated, greeting_from=greeting)
        batch = self._events(recipient, features, text.split(whole, self._settings.event_text))
        with self._gateway.database.write() as tx:
            plans.meet(tx, contact)
            self._keep(tx, consignment, batch)
        return batch

    def _events(self, recipient: PublicKey, features: Features, texts: list[str]) -> _Batch:
        basic = f"anonymous\n{recipient.to_hex()}\n{features.nonce}"
        senders = (
            self.sender,
            keys.derive_keys(self._signer.identity.seed, basic),
            Keys.generate(),
        )
        sender, least, now = (
            senders[features.anonymity],
            self._settings.encryption,
            int(self._gateway.clock()),
        )
        methods = [it for it in features.encryption if METHODS.index(it) >= METHODS.index(least)]
        made = (
            event
            for it in methods or [least]
            for event in events.make(sender, recipient, texts, it, now)
        )
        return _Batch(
            recipient=recipient.to_hex(),
            sender=sender.secret_key().to_hex(),
            relays=features.relays,
            events=[event.as_json() for event in made],
        )

    def _keep(self, tx: Tx, consignment: Consignment, batch: _Batch) -> None:
        own = self._signer.identity.public
        sealed = own.seal(_EVENTS + batch.model_dump_json().encode())
        parcels.replace_body(tx, consignment.id, Body(own.hex, sealed))


def _kind(event: str) -> int:
    return int(Event.from_json(event).kind().as_u16())
