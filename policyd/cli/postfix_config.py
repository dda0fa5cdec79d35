"""Joining Postfix to the gateway, and parting them again: `postfix-config`."""

from contextlib import suppress
from pathlib import Path

import click

from policyd.cli.context import Context
from policyd.config import Config
from policyd.wiring import PIPE_COMMAND, Wiring


@click.command()
@click.argument("file", required=False, type=click.Choice(["main.cf", "master.cf"]))
@click.option("--user", help="Who runs the pipe command.  [default: the owner of paths.state]")
@click.option(
    "--pipe", type=Path, default=PIPE_COMMAND, metavar="FILE", help="A copy of the pipe command."
)
@click.option(
    "--queue-directory",
    type=Path,
    default="/var/spool/postfix",
    metavar="DIR",
    show_default=True,
    help="Postfix's queue_directory.",
)
@click.pass_obj
def postfix_config(
    context: Context, file: str | None, user: str | None, pipe: Path, queue_directory: Path
) -> None:
    """Print the lines to add to Postfix's main.cf and master.cf, or to one of them."""
    config = context.config
    wiring = Wiring(config, user or _service_user(config), pipe.absolute(), queue_directory)
    lines = {"main.cf": wiring.main_cf(), "master.cf": wiring.master_cf()}
    chosen = [file] if file else lines
    click.echo("\n".join(f"# mailtoll: add to {name}\n{lines[name]}" for name in chosen), nl=False)
    for warning in wiring.warnings():
        click.echo(f"Warning: {warning}", err=True)


def _service_user(config: Config) -> str:
    with suppress(OSError, KeyError):
        if (owner := config.paths.state.owner()) not in ("root", "postfix"):  # pipe(8) refuses both
            return owner
    return "mailtoll"
