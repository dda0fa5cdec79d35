"""The local HTTP API: Quince's paths and shapes. See docs/inboxd.md."""

from functools import partial

from inboxd.api.guard import guard
from inboxd.api.mail import MailRoutes
from inboxd.api.relay import relay
from inboxd.api.whitelist import WhitelistRoutes
from inboxd.config import Config
from inboxd.link import Link
from inboxd.maildir import Box
from inboxd.store import Store
from pipe_transport.wire.keys import PublicKey
from tollkit.daemon import Clock
from tollkit.http import Api, Request, Response, json_response

_BOXES: dict[str, Box] = {"/api/inbox": "main", "/api/gate": "gate"}
# What the gateway keeps, and the call that each route makes to it.
_RELAYED = (
    ("GET", "/api/gate/addresses", "addresses.list"),
    ("POST", "/api/gate/addresses", "addresses.create"),
    ("DELETE", "/api/gate/addresses/<id>", "addresses.revoke"),
)


def build(
    config: Config, key: PublicKey, token: str | None, store: Store, link: Link, clock: Clock
) -> Api:
    async def status(_request: Request) -> Response:
        return json_response(
            {
                "address": str(config.gateway.address),
                "pubkey": key.hex,
                "gatewayPubkey": config.gateway.key.hex,
                "connected": link.is_connected,
                "whitelistSynced": link.is_synced,
                "lastError": link.last_error,
            }
        )

    # Raw mail is a stranger's text, which a browser must never run.
    api = Api({"Content-Security-Policy": "default-src 'none'; sandbox"}, partial(guard, token))
    mail = MailRoutes(store, link, config.gateway.key)
    api.add("GET", "/api/status", status)
    for name, blocked in (("whitelist", False), ("blocklist", True)):
        senders = WhitelistRoutes(store.index, link, clock, blocked=blocked)
        api.add("GET", f"/api/gate/{name}", senders.list)
        api.add("POST", f"/api/gate/{name}", senders.add)
        api.add("DELETE", f"/api/gate/{name}/<rule_id>", senders.remove)
    for method, path, call in _RELAYED:
        api.add(method, path, partial(relay, link, call))
    api.add("POST", "/api/gate/<message_id>/accept", mail.accept)
    api.add("POST", "/api/gate/<message_id>/reject", mail.reject)
    for path, box in _BOXES.items():
        api.add("GET", path, partial(mail.list, box=box))
        api.add("GET", f"{path}/<message_id>", partial(mail.read, box=box))
        api.add("GET", f"{path}/<message_id>/raw", partial(mail.raw, box=box))
        api.add("DELETE", f"{path}/<message_id>", partial(mail.delete, box=box))
    return api
