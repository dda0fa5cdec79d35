"""The `mailtoll-inbox` command."""

from pathlib import Path

import click

from inboxd import service
from inboxd.config import DEFAULT_PATH, Config, Paths
from inboxd.enrolment import enrol
from pipe_transport.wire.keys import Identity, PublicKey
from tollkit import daemon, settings
from tollkit.files import PRIVATE, write_durably
from tollkit.problems import Commands, Problem, parsed_by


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


@main.command()
@click.argument("name")
@click.option(
    "--gateway",
    "url",
    required=True,
    type=parsed_by(settings.parse_base_url, "URL"),
    help="The gateway's public URL.",
)
@click.option(
    "--gateway-key",
    type=parsed_by(PublicKey.parse, "KEY"),
    help="The key that the gateway must have.  [default: the one that it shows]",
)
@click.option("--invite", metavar="CODE", help="An invite code from the admin.")
@click.pass_obj
def init(
    path: Path, name: str, url: str, gateway_key: PublicKey | None, invite: str | None
) -> None:
    """Create a key, register NAME or NAME@DOMAIN for it, and pin the gateway's key."""
    if path.exists():
        address = Config.load(path).gateway.address
        raise Problem(f"{path} is set up already, for {address}; pass --config for another")
    paths = settings.check(Paths, {}, path)
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Saved first and kept after a refusal: the name must never belong to a key that is lost.
    if not paths.key.exists():
        Identity.generate().save(paths.key)
    identity = Identity.load(paths.key)
    click.echo(f"Your public key is {identity.public}.")
    enrolment = enrol(url, name, identity, gateway_key, invite)
    values = {"gateway": {"url": url, "key": enrolment.gateway.hex, "address": enrolment.address}}
    service.api_token(paths)
    write_durably(path, settings.render(Config, values).encode(), PRIVATE)
    click.echo(f"Registered {enrolment.address}, and pinned the gateway key {enrolment.gateway}.")
    click.echo(f"Back up {paths.key}: nothing else opens your mail.")
    click.echo(f"Next: `mailtoll-inbox run`. The API's token is in {paths.token}.")


@main.command()
@click.pass_obj
def run(path: Path) -> None:
    """Receive mail and serve the API until SIGTERM."""
    daemon.run("inbox", service.serve(Config.load(path)))
