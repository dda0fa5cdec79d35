"""`mailbox`: the admin's say over who has an address."""

import json

import click

from pipe_transport.wire.keys import PublicKey
from policyd import registry
from policyd.cli.context import Context
from policyd.store import deliveries, mailboxes
from tollkit.addresses import Address
from tollkit.problems import Problem, parsed_by
from tollkit.units import describe_duration, parse_duration


@click.group()
def mailbox() -> None:
    """Add, list and remove mailboxes."""


@mailbox.command()
@click.argument("name")
@click.argument("key", type=parsed_by(PublicKey.parse, "KEY"))
@click.option(
    "--sealed/--no-sealed",
    default=True,
    help="Whether the daemon opens sealed mail, as mailtoll-inbox does.",
)
@click.pass_obj
def add(context: Context, name: str, key: PublicKey, sealed: bool) -> None:
    """Give NAME, or NAME@DOMAIN, to the daemon whose public KEY this is."""
    address = _address(context, name)
    with context.gateway.database.write() as tx:
        registry.open_mailbox(tx, address, key, opens_sealed=sealed)
    click.echo(f"Added {address}.")


@mailbox.command("list")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.pass_obj
def list_(context: Context, as_json: bool) -> None:
    """Show each mailbox, its key, and how much mail waits for its daemon."""
    with context.gateway.database.read() as tx:
        waiting = deliveries.count_waiting(tx)
        rows: list[dict[str, object]] = [
            {"address": it.address, "pubkey": it.public_key, "waiting": waiting.get(it.id, 0)}
            for it in mailboxes.every(tx)
        ]
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    elif not rows:
        click.echo("No mailboxes yet.")
    else:
        table = [("ADDRESS", "KEY", "WAITING"), *(tuple(map(str, row.values())) for row in rows)]
        width = max(len(line[0]) for line in table)
        for address, key, count in table:
            click.echo(f"{address:{width}}  {key:64}  {count}")


@mailbox.command()
@click.argument("name")
@click.option("--force", is_flag=True, help="Give up on any waiting mail, and tell its senders.")
@click.pass_obj
def remove(context: Context, name: str, force: bool) -> None:
    """Close the mailbox. Its name becomes free."""
    # Not held to gateway.domains: a mailbox can outlive its domain's place there.
    address = Address.parse_or_none(name) or _address(context, name)
    with context.gateway.database.write() as tx:
        found = mailboxes.find(tx, address)
        if found is None or found.address != str(address):
            raise Problem(f"there is no mailbox {address}; see `mailtoll mailbox list`")
        if (waiting := len(deliveries.waiting_for(tx, found.id))) and not force:
            raise Problem(
                f"{address} has mail waiting for its daemon ({waiting}); "
                "pass --force to discard it and tell the senders"
            )
        registry.close_mailbox(tx, found)
    click.echo(f"Removed {address}.")


@mailbox.command()
@click.option(
    "--valid-for", default="7d", show_default=True, type=parsed_by(parse_duration, "DURATION")
)
@click.pass_obj
def invite(context: Context, valid_for: int) -> None:
    """Print a code that lets one person register a mailbox."""
    with context.gateway.database.write() as tx:
        code = mailboxes.new_invite(tx, valid_for)
    click.echo(code)
    click.echo(f"Good once, for {describe_duration(valid_for)}.", err=True)


def _address(context: Context, name: str) -> Address:
    local, at, domain = name.partition("@")
    return registry.address_for(context.config, local, domain if at else None)
