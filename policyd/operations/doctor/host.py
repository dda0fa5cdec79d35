"""This machine: processes, sockets, keys, the database and the disk."""

import os
import shutil
from collections.abc import Iterator

from policyd.gateway import Gateway
from policyd.operations import health
from policyd.operations.doctor.access import may_use
from policyd.operations.doctor.finding import Finding, fault, warning
from policyd.payments import audit
from policyd.store import mailboxes, schema
from tollkit.addresses import Address
from tollkit.endpoints import Unix
from tollkit.problems import Problem


def check_sockets(gateway: Gateway) -> Iterator[Finding]:
    up = health.parts(gateway)
    for name, endpoint in health.listeners(gateway.config).items():
        if not up[name]:
            yield fault(
                f"nothing answers on {endpoint}", f"start `mailtoll serve {name}`, and read its log"
            )
        elif isinstance(endpoint, Unix) and endpoint.path.stat().st_mode & os.W_OK:
            yield fault(f"any user can use {endpoint}", f"restart {name}, which sets its mode")
        elif isinstance(endpoint, Unix):
            if name != "signer" and not may_use("postfix", endpoint.path, os.W_OK):
                yield fault(
                    f"Postfix cannot use {endpoint}", f'set {name}.socket_group = "postfix"'
                )
        elif name != "web" and not endpoint.is_loopback:
            yield warning(
                f"{name} believes whoever reaches {endpoint}", "use loopback, or a firewall"
            )


def check_keys(gateway: Gateway) -> Iterator[Finding]:
    keyring = gateway.keyring
    for read in (keyring.identity, keyring.secret, keyring.dkim_record):
        try:
            read()
        except (Problem, ValueError) as error:
            yield fault(str(error), "restore the keys from a backup")
    for path in keyring.directory.rglob("*"):
        if path.is_file() and path.suffix != ".pub" and path.stat().st_mode & os.R_OK:
            yield fault(f"{path} is not private", f"chmod o= {path}")


def check_database(gateway: Gateway) -> Iterator[Finding]:
    database, config = gateway.unchecked_database, gateway.config
    try:
        if not schema.check(database):
            yield fault("the schema is out of date", "restart the gateway, which migrates it")
            return
    except Problem as error:
        yield fault(str(error), "check [database] and paths.state")
        return
    postmaster = Address.parse_or_none(config.gateway.postmaster)
    with database.read() as tx:
        faults, every = audit.check_books(tx).faults, mailboxes.every(tx)
    yield from (fault(each, "see `mailtoll payments reconcile`") for each in faults[:10])
    needs_one = (
        postmaster
        and postmaster.domain in config.gateway.domains
        and not config.route_of(postmaster.domain)
    )
    if (
        postmaster
        and needs_one
        and str(postmaster.without_tag()) not in {it.address for it in every}
    ):
        yield fault(f"gateway.postmaster is {postmaster}, which has no mailbox", "name another")
    for route in {mailbox.route for mailbox in every} - set(config.route_names):
        yield fault(
            f"some mailboxes use the route {route}, which is not configured", "configure it again"
        )


def check_disk(gateway: Gateway) -> Iterator[Finding]:
    config = gateway.config
    if config.database.url or not config.paths.state.exists():
        return
    free = shutil.disk_usage(config.paths.state).free
    text = f"{config.paths.state} has {free // 10**6:,} MB free"
    if free < 4 * config.gate.max_message_size:
        yield fault(f"{text}, so mail will be deferred", "free some space")
    elif free < config.limits.held_bytes:
        yield warning(f"{text}, which unpaid mail could fill", "lower limits.held_bytes")
