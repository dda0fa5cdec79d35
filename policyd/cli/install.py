"""Setting a gateway up: `init` and `postfix-config`."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from policyd.cli.context import Context
from policyd.config import Config
from policyd.config.routes import POSTFIX
from policyd.store.mailboxes import DAEMON_ROUTE
from policyd.wiring import PIPE_COMMAND, Wiring
from tollkit import settings
from tollkit.addresses import parse_domain
from tollkit.files import PUBLIC, write_durably
from tollkit.problems import Problem, parsed_by


@click.command()
@click.option(
    "--domain",
    "domains",
    multiple=True,
    type=parsed_by(parse_domain, "DOMAIN"),
    help="A domain to gate. May be repeated.",
)
@click.option(
    "--hostname", type=parsed_by(parse_domain, "NAME"), help="This MX's name.  [default: mx.DOMAIN]"
)
@click.option(
    "--public-url",
    type=parsed_by(settings.parse_base_url, "URL"),
    help="Where senders reach the pay page.  [default: https://pay.DOMAIN]",
)
@click.option(
    "--route",
    type=click.Choice([POSTFIX, DAEMON_ROUTE]),
    help=f"With {POSTFIX}, gate the users that Postfix has already.  [default: {DAEMON_ROUTE}]",
)
@click.option("--observe", is_flag=True, help="Log every verdict, but stop and charge nobody.")
@click.pass_obj
def init(
    context: Context,
    domains: tuple[str, ...],
    hostname: str | None,
    public_url: str | None,
    route: str | None = None,
    observe: bool = False,
) -> None:
    """Create the configuration file, the keys and the database. Replaces nothing."""
    if context.path.exists():
        given = any([domains, hostname, public_url, route, observe])
        ignored = "; edit it to change its settings" if given else ""
        click.echo(f"Kept {context.path}{ignored}.")
    elif domains:
        _write_config(context.path, domains, hostname, public_url, route, observe=observe)
        click.echo(f"Wrote {context.path}.")
    else:
        raise Problem("name the domain to gate: mailtoll init --domain example.org")
    config, gateway = context.config, context.gateway
    gateway.create_missing()
    click.echo(f"Keys are in {config.paths.keys}. Back them up.")
    click.echo(f"The gateway's public key is {gateway.keyring.public_key()}.")
    click.echo(
        "Next: publish the records from `mailtoll dns`, connect a rail, start `mailtoll serve`,\n"
        "give Postfix the lines from `mailtoll postfix-config`, and run `mailtoll doctor`."
    )


def _write_config(
    path: Path,
    domains: tuple[str, ...],
    hostname: str | None,
    public_url: str | None,
    route: str | None,
    *,
    observe: bool,
) -> None:
    values: dict[str, Any] = {
        "gateway": {
            "domains": list(dict.fromkeys(domains)),
            "hostname": hostname or f"mx.{domains[0]}",
        },
        "web": {"public_url": public_url or f"https://pay.{domains[0]}"},
        "gate": {"observe": True} if observe else {},
    }
    if route == POSTFIX:
        values["domain"] = {domain: {"route": POSTFIX} for domain in domains}
        values["gate"]["trust_mynetworks"] = True
    if path.is_relative_to("/etc"):
        values["paths"] = {"state": "/var/lib/mailtoll", "sockets": "/var/lib/mailtoll/run"}
    settings.check(Config, values, path)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_durably(path, settings.render(Config, values).encode(), PUBLIC)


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
