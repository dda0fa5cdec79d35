"""The `mailtoll-inbox` command."""

from pathlib import Path

import click

from inboxd.cli import gate, mail, setup
from inboxd.config import DEFAULT_PATH
from tollkit.problems import Commands


@click.group(cls=Commands)
@click.version_option(package_name="mailtoll")
@click.option(
    "--config",
    type=click.Path(dir_okay=False, path_type=Path),
    default=DEFAULT_PATH,
    envvar="MAILTOLL_INBOX_CONFIG",
    help=f"The configuration file.  [default: $MAILTOLL_INBOX_CONFIG, or {DEFAULT_PATH}]",
)
@click.pass_context
def main(context: click.Context, config: Path) -> None:
    """The recipient's daemon: receives mail from a mailtoll gateway, and keeps the whitelist."""
    context.obj = config.expanduser().absolute()


for verbs in (setup.verbs, gate.verbs, mail.verbs):
    main.commands.update(verbs.commands)
