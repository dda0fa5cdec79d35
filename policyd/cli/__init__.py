"""The `mailtoll` command."""

from pathlib import Path

import click

from policyd.cli import (
    explain,
    holds,
    install,
    mailbox,
    payments,
    sandbox,
    sender,
    serve,
    token,
    verify,
    whitelist,
)
from policyd.cli.context import Context
from policyd.config import DEFAULT_PATH
from tollkit.problems import Commands


@click.group(cls=Commands)
@click.version_option(package_name="mailtoll")
@click.option(
    "--config",
    type=click.Path(dir_okay=False, path_type=Path),
    envvar="MAILTOLL_CONFIG",
    help=f"The configuration file.  [default: $MAILTOLL_CONFIG, or {DEFAULT_PATH}]",
)
@click.pass_context
def main(context: click.Context, config: Path | None) -> None:
    """A toll gate for Postfix: known senders pass free, and strangers pay a few cents."""
    context.obj = Context(config)


main.add_command(install.init)
main.add_command(install.postfix_config)
main.add_command(serve.serve)
main.add_command(mailbox.mailbox)
main.add_command(whitelist.whitelist)
main.add_command(holds.holds)
main.add_command(payments.payments)
main.add_command(token.token)
main.add_command(explain.explain)
main.add_command(sender.sender)
main.add_command(verify.verify)
main.add_command(sandbox.sandbox)
