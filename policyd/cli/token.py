"""`token`: reply and sign-up addresses, which pass the gate free."""

import click

from policyd.cli.context import Context
from policyd.cli.output import json_option, print_rows


@click.group()
def token() -> None:
    """Make, list and revoke addresses that pass free."""


@token.command()
@click.argument("mailbox")
@click.option("--label", default="", help="A word to know it by. It becomes part of the address.")
@click.option("--sender", help='Admit only this address or domain, such as "*.shop.example".')
@click.option("--valid-for", metavar="DURATION", help="[default: passes.token_lifetime]")
@click.pass_obj
def new(
    context: Context, mailbox: str, label: str, sender: str | None, valid_for: str | None
) -> None:
    """Print a new address for MAILBOX."""
    made = context.call(mailbox, "addresses.create", label=label, sender=sender, validFor=valid_for)
    click.echo(made["address"])


@token.command("list")
@click.argument("mailbox")
@json_option
@click.pass_obj
def list_(context: Context, mailbox: str, as_json: bool) -> None:
    """Show MAILBOX's live addresses."""
    rows = context.call(mailbox, "addresses.list")["addresses"]
    print_rows(rows, ("address", "sender", "expiresAt"), "No live tokens.", as_json=as_json)


@token.command()
@click.argument("address")
@click.pass_obj
def revoke(context: Context, address: str) -> None:
    """End ADDRESS's free passage. Mail to it is then charged like any other."""
    local, at, domain = address.lower().partition("@")
    mailbox = local.partition("+")[0] + at + domain
    live = context.call(mailbox, "addresses.list")["addresses"]
    code = next((it["id"] for it in live if it["address"].startswith(f"{local}@")), "")
    context.call(mailbox, "addresses.revoke", id=code)
    click.echo(f"Revoked {address}.")
