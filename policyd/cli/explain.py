"""`explain`: why a mail met the fate that it did, or what fate it would meet."""

import ipaddress
import re
from datetime import UTC, datetime
from email.utils import getaddresses
from typing import BinaryIO

import click

from policyd.admission.arrival import client_of, recipient_of
from policyd.auth.spf import Client
from policyd.cli import saved_mail
from policyd.cli.context import Context
from policyd.cli.output import json_option, print_json
from policyd.explain import history
from policyd.explain.history import History
from policyd.explain.rehearsal import Rehearsal, rehearse
from tollkit.addresses import Address
from tollkit.headers import MAX_VALUE, one_line, sole_address
from tollkit.message import Message
from tollkit.problems import Problem, parsed_by
from tollkit.units import describe_duration

_RECEIVED = re.compile(r"from (\S+) \([^\[)]*\[(?:IPv6:)?([0-9a-fA-F:.]+)\]")


@click.command()
@click.argument("query", required=False)
@click.option(
    "--last",
    type=click.IntRange(1, 500),
    default=10,
    show_default=True,
    help="How many messages to show.",
)
@click.option(
    "--message", "file", type=click.File("rb"), help="A saved message to try, in place of QUERY."
)
@click.option(
    "--to", "recipients", multiple=True, metavar="ADDR", help="[default: its gated To and Cc]"
)
@click.option(
    "--ip", type=parsed_by(ipaddress.ip_address, "IP"), help="[default: from its top Received]"
)
@click.option("--helo", metavar="NAME", help="[default: from its top Received]")
@click.option("--mail-from", metavar="ADDR", help="[default: its Return-Path, or From]")
@click.option("--as-new", is_flag=True, help="As if it had not been delivered before.")
@json_option
@click.pass_obj
def explain(
    context: Context,
    query: str | None,
    last: int,
    file: BinaryIO | None,
    recipients: tuple[str, ...],
    ip: object,
    helo: str | None,
    mail_from: str | None,
    as_new: bool,
    as_json: bool,
) -> None:
    """Tell what happened to a mail. QUERY is a queue id, pay link, token, Message-ID or address.

    With --message, tell step by step what would happen to that message now.
    """
    if query is not None and file is None:
        _tell_history(context, query, last, as_json=as_json)
    elif file is not None and query is None:
        message = saved_mail.read(file)
        client = _client(message, ip, helo, mail_from)
        addresses = [
            _recipient(context, each) for each in recipients or _recipients(context, message)
        ]
        rehearsals = rehearse(context.gateway, client, message, addresses, as_new=as_new)
        if as_json:
            print_json([_rehearsal_json(each) for each in rehearsals])
        else:
            click.echo("\n\n".join(_rehearsal_text(client, each) for each in rehearsals))
    else:
        raise click.UsageError("give either a QUERY or --message FILE")


def _tell_history(context: Context, query: str, last: int, *, as_json: bool) -> None:
    with context.gateway.database.read() as tx:
        found = history.find(tx, context.config, query, last)
    if as_json:
        print_json([_history_json(each) for each in found])
    elif found:
        click.echo("\n\n".join(map(_history_text, found)))
    if not found:
        kept = describe_duration(context.config.retention.verdicts)
        raise Problem(
            f"nothing is known of {one_line(query)}. Verdicts are kept for {kept}, and mail that "
            "Postfix refused by itself, or that went to another domain, has none."
        )


def _history_text(it: History) -> str:
    lines = [f"From <{it.sender}> to <{it.recipient}>: {it.outcome}"]
    lines += (
        f"  {name}: {value}"
        for name, value in (("Subject", it.subject), ("Message-ID", it.message_id))
        if value
    )
    lines += (
        f"  {datetime.fromtimestamp(each.at, UTC):%Y-%m-%d %H:%M:%S}Z  {each.text}"
        for each in it.events
    )
    return "\n".join(lines)


def _history_json(it: History) -> dict[str, object]:
    return {
        "sender": it.sender,
        "recipient": it.recipient,
        "subject": it.subject,
        "messageId": it.message_id,
        "outcome": it.outcome,
        "events": [
            {"at": each.at * 1000, "kind": each.kind, "text": each.text} | each.details
            for each in it.events
        ],
    }


def _rehearsal_text(client: Client, it: Rehearsal) -> str:
    lines = [f"From <{client.mail_from}> at {client.ip} to <{it.recipient}>", f"  {it.checks}", ""]
    lines += (f"  {'yes' if applies else 'no':3}  {when}" for when, applies in it.steps)
    lines += ["", f"  Verdict: {it.verdict}", f"  Reply:   {it.reply}"]
    if it.toll:
        work = f", or {it.toll.work_bits} bits of work" if it.toll.work_bits else ""
        lines += [f"  Toll:    {it.toll.sats} sats{work}", f"  Notice:  {it.notice_to or 'none'}"]
    return "\n".join(lines)


def _rehearsal_json(it: Rehearsal) -> dict[str, object]:
    return {
        "recipient": str(it.recipient),
        "checks": it.checks,
        "steps": [{"when": when, "applies": applies} for when, applies in it.steps],
        "action": it.verdict.action,
        "reason": it.verdict.reason,
        "detail": it.verdict.detail,
        "reply": it.reply,
        "priceSats": it.toll.sats if it.toll else None,
        "workBits": it.toll.work_bits if it.toll else None,
        "noticeTo": str(it.notice_to) if it.notice_to else None,
    }


def _client(message: Message, ip: object, helo: str | None, mail_from: str | None) -> Client:
    hop = _RECEIVED.search(message.text("Received")[:MAX_VALUE])
    if not (ip or hop):
        raise Problem("the message's top Received field names no client; pass --ip")
    if mail_from is None:
        mail_from = message.text("Return-Path") or str(message.author or "")
    name = helo or (hop[1] if hop else "unknown")
    return client_of(str(ip or (hop and hop[2])), name, one_line(mail_from).strip("<>"))


def _recipient(context: Context, text: str) -> Address:
    address = sole_address(text if "@" in text else f"{text}@{context.config.gateway.domains[0]}")
    if address is None:
        raise Problem(f"--to {one_line(text)} is not an address")
    return address


def _recipients(context: Context, message: Message) -> list[str]:
    named = getaddresses(
        [text[:MAX_VALUE] for name in ("To", "Cc") if (text := message.text(name))]
    )
    gated = [it for _, it in named if recipient_of(it).domain in context.config.gateway.domains]
    if not gated:
        raise Problem("the message's To and Cc name no gated address; pass --to")
    return gated
