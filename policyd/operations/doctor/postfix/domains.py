"""Where Postfix sends the mail of each gated domain, and of each mailbox with its own route."""

from collections.abc import Iterator

from policyd.config import Config
from policyd.operations.doctor.finding import Finding, fault, warning
from policyd.operations.doctor.postfix.fixes import APPLY
from policyd.postfix.aliases import spellings
from policyd.wiring import routing, syntax
from policyd.wiring.instance import Instance, Settings
from policyd.wiring.stored import Stored


def check(config: Config, postfix: Instance) -> Iterator[Finding]:
    main = postfix.settings
    for domain in config.gateway.domains:
        kind = routing.class_of(main, domain)
        if domain not in config.postfix_domains:
            yield from _piped(main, domain, kind)
        elif kind is None:
            yield fault(
                f"Postfix takes no mail for {domain}",
                "add it to mydestination, virtual_mailbox_domains or the like",
            )
        elif _is_signer(main.look_up("transport_maps", domain) or ""):
            yield fault(f"{domain} is on the postfix route, but its mail goes to the signer", APPLY)


def check_mailboxes(config: Config, postfix: Instance, stored: Stored) -> Iterator[Finding]:
    if stored.trouble:
        yield warning(
            f"cannot tell which mailboxes have a route of their own: {stored.trouble}",
            "see `mailtoll doctor database`",
        )
        return
    main = postfix.settings
    for address in stored.mailboxes:
        domain = address.rpartition("@")[2]
        if routing.class_of(main, domain) == "virtual_alias_domains":
            yield fault(
                f"{address} has a route of its own, which a virtual alias domain cannot follow",
                f"make {domain} a virtual mailbox domain, and {APPLY}",
            )
        elif not _is_signer(main.look_up("transport_maps", address) or ""):
            yield fault(f"{address} has a route of its own, but is not sent to the signer", APPLY)
        elif address not in syntax.split(
            (main.look_up("virtual_alias_maps", address) or "").lower()
        ):
            yield fault(f"{address} may be refused as unknown, or taken by an alias", APPLY)
    parts = (it.rpartition("@") for it in stored.mailboxes)
    wanted = {f"{local}@{name}" for local, _, domain in parts for name in spellings(domain)}
    for address in sorted(it for it in routing.piped(postfix) - wanted if "@" in it):
        yield fault(f"{address} is sent to the signer, but has no route of its own any more", APPLY)


def _piped(main: Settings, domain: str, kind: str | None) -> Iterator[Finding]:
    if kind in ("mydestination", "virtual_alias_domains"):
        yield fault(f"{domain} is in {kind}", f'take it out, or set route = "postfix" for {domain}')
    elif kind is None:
        yield fault(f"Postfix takes no mail for {domain}", APPLY)
    else:
        users = "relay_recipient_maps" if kind == "relay_domains" else "virtual_mailbox_maps"
        if main[users] and not main.look_up(users, f"@{domain}"):
            yield warning(f"{users} may not know the mailboxes at {domain}", APPLY)
    by_class = main["relay_transport" if kind == "relay_domains" else "virtual_transport"]
    transport = main.look_up("transport_maps", domain) or by_class
    if not _is_signer(transport):
        yield fault(f"mail for {domain} goes to {transport}, past the gate", APPLY)
    for role in ("postmaster", "abuse"):
        if not any(main.look_up("virtual_alias_maps", it) for it in (f"{role}@{domain}", role)):
            yield fault(f"{role}@{domain} leads nowhere", APPLY)


def _is_signer(transport: str) -> bool:
    return transport.partition(":")[0] == "mailtoll"
