"""What the gateway depends on elsewhere: DNS, the rails, its routes and the swarm."""

import asyncio
import secrets
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import ip_address

from pipe_transport.outbox import RouteError
from pipe_transport.routes.webhook import read_secret
from pipe_transport.wire.connection import Connection
from pipe_transport.wire.keys import Identity
from pipe_transport.wire.swarm import Swarm
from policyd.auth import spf
from policyd.auth.dmarc import Tree
from policyd.auth.resolver import DnsError, Lookups
from policyd.gateway import Gateway
from policyd.operations import records
from policyd.operations.doctor.finding import Finding, fault, warning
from policyd.payments.counter import Counter
from policyd.payments.rail import RailError
from tollkit.endpoints import is_answering

SWARM_SECONDS = 15


def check_dns(gateway: Gateway) -> Iterator[Finding]:
    for domain in gateway.config.gateway.domains:
        try:
            yield from _check_domain(gateway, gateway.resolver.for_one_message(), domain)
        except DnsError as error:
            yield fault(
                f"DNS fails: {error}", "check dns.nameservers, and the domain's own servers"
            )


def _check_domain(gateway: Gateway, lookups: Lookups, domain: str) -> Iterator[Finding]:
    wanted, host = records.of_domain(gateway, domain), gateway.config.gateway.hostname
    if host not in (
        it.exchange.to_text(omit_final_dot=True).lower() for it in lookups.records(domain, "MX")
    ):
        yield fault(f"no MX record of {domain} names {host}", f"publish {wanted['MX']}")
    addresses = [it.address for kind in ("A", "AAAA") for it in lookups.records(host, kind)]
    if not addresses:
        yield fault(f"{host} has no address", "publish its A or AAAA record")
    if len([it for it in lookups.txt(domain) if it.lower().startswith(b"v=spf1")]) != 1:
        yield fault(f"{domain} does not have exactly one SPF record", f"publish {wanted['SPF']}")
    elif gateway.config.sending.enabled and addresses:
        client = spf.Client(ip_address(addresses[0]), host, f"postmaster@{domain}")
        if spf.check(client, lookups).result != "pass":
            yield warning(f"the SPF record of {domain} does not allow {host}", "add mx to it")
    key = wanted["DKIM"].value.partition("p=")[2].encode()
    if not any(key in b"".join(it.split()) for it in lookups.txt(wanted["DKIM"].name)):
        yield fault(f"the DKIM key of {domain} is missing or another", f"publish {wanted['DKIM']}")
    if Tree(lookups).policy(domain) is None:
        yield fault(f"{domain} has no usable DMARC record", f"publish {wanted['DMARC']}")


def check_rails(gateway: Gateway) -> list[Finding]:
    async def ask_each() -> list[Finding]:
        counter, findings = Counter(gateway), []
        for name, teller in counter.tellers.items():
            try:
                await teller.rail.look_up(secrets.token_hex(32))
            except RailError as error:
                findings.append(fault(str(error), f"check [{name}]; see docs/payments.md"))
        if not counter.tellers and not gateway.config.work.enabled:
            findings.append(
                fault("strangers have no way to pay", "set up Lightning, Stripe or work")
            )
        await counter.close()
        return findings

    stripe = gateway.config.stripe
    unsigned = stripe.enabled and not stripe.webhook_secret_file.exists()
    missing = [fault(f"{stripe.webhook_secret_file} is missing", "put the webhook's secret there")]
    return asyncio.run(ask_each()) + (missing if unsigned else [])


def check_routes(gateway: Gateway) -> Iterator[Finding]:
    config = gateway.config
    if not is_answering(config.letters.relay):
        yield fault(
            f"no letter can leave: nothing answers on {config.letters.relay}", "check letters.relay"
        )
    for trouble in gateway.extra.faults() if gateway.extra else ():
        yield fault(trouble, "check nostr.relays")
    for name, route in config.route.items():
        try:
            if server := config.mail_server(name):
                whole = [
                    domain for domain in config.gateway.domains if config.route_of(domain) == name
                ]
                made_up = f"{secrets.token_hex(8)}@{next(iter(whole), config.gateway.domains[0])}"
                if server.has_user(made_up) and whole:
                    yield warning(
                        f"the route {name} takes mail for any name",
                        "have it refuse unknown users at RCPT",
                    )
            elif route.secret_file:
                read_secret(route.secret_file)
        except (RouteError, OSError) as error:
            yield fault(str(error), f"check [route.{name}]")


def check_swarm(gateway: Gateway) -> Iterator[Finding]:
    """Dials the gateway as a daemon would, with a key that it turns away."""
    if not asyncio.run(_is_reachable(gateway)):
        yield fault(
            f"no daemon could reach the gateway in {SWARM_SECONDS} seconds",
            "check that the signer runs, swarm.bootstrap, and that UDP may pass",
        )


async def _is_reachable(gateway: Gateway) -> bool:
    heard = asyncio.Event()

    async def listen(connection: Connection) -> None:
        if await connection.line(10_000):
            heard.set()

    swarm = Swarm(Identity.generate(), gateway.config.swarm, listen, gateway.keyring.public_key())
    dialling = asyncio.create_task(swarm.run())
    with suppress(TimeoutError):
        await asyncio.wait_for(heard.wait(), SWARM_SECONDS)
    dialling.cancel()
    with suppress(asyncio.CancelledError):
        await dialling
    return heard.is_set()
