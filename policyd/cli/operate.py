"""Looking after a gateway: `status`, `doctor` and `dns`."""

from dataclasses import asdict

import click

from policyd.cli.context import Context
from policyd.cli.output import json_option, print_json, print_record
from policyd.operations import doctor as checks
from policyd.operations import health, records
from policyd.store import levels
from tollkit.units import describe_duration


@click.command()
@json_option
@click.pass_obj
def status(context: Context, as_json: bool) -> None:
    """Show what is running, and how much is waiting. Exits 1 if a part is down."""
    parts = health.parts(context.gateway)
    lines = [f"{name:10} {'up' if up else 'DOWN'}" for name, up in parts.items()]
    shown: dict[str, object] = {"up": parts}
    if parts["database"]:
        with context.gateway.database.read() as tx:
            now = levels.read(tx)
        shown |= asdict(now)
        oldest = (
            f", the oldest for {describe_duration(now.outbox_age_seconds)}"
            if now.outbox_depth
            else ""
        )
        lines += [
            f"mailboxes  {now.mailboxes}",
            f"held       {now.holds} unpaid, {now.held_bytes / 10**6:.1f} MB",
            f"outbox     {now.outbox_depth} waiting{oldest}",
            f"letters    {now.letters_queued} waiting",
            f"payments   {now.payment_problems} to settle",
        ]
    print_record(shown, as_json=as_json, text="\n".join(lines))
    if not all(parts.values()):
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("areas", nargs=-1, type=click.Choice(list(checks.CHECKS)))
@json_option
@click.pass_obj
def doctor(context: Context, areas: tuple[str, ...], as_json: bool) -> None:
    """Check the live set-up, or some AREAS of it, and print each fix. Exits 1 on a fault."""
    everything = []
    for area, findings in checks.examine(context.gateway, areas or checks.CHECKS):
        everything += [{"area": area} | finding._asdict() for finding in findings]
        if not as_json:
            lines = (f"{it.level:8} {area}: {it.what}\n         Fix: {it.fix}" for it in findings)
            click.echo("\n".join(lines) or f"{'ok':8} {area}")
    if as_json:
        print_json(everything)
    if any(finding["level"] == "fault" for finding in everything):
        raise click.exceptions.Exit(1)


@click.command()
@json_option
@click.pass_obj
def dns(context: Context, as_json: bool) -> None:
    """Print the records to publish. Where a domain has SPF or DMARC already, keep its own."""
    gateway = context.gateway
    wanted = [
        it
        for domain in context.config.gateway.domains
        for it in records.of_domain(gateway, domain).values()
    ]
    wanted.append(records.of_host(gateway))
    if as_json:
        print_json([record._asdict() for record in wanted])
    else:
        click.echo("\n".join(map(str, wanted)))
