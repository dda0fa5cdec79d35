"""Reading a message from a file."""

import codecs
import re
from typing import BinaryIO

import click

from pipe_transport.wire.packets import MAX_MESSAGE_BYTES
from tollkit.message import Message
from tollkit.problems import Problem


def read(file: BinaryIO) -> Message:
    """The message as SMTP carries it, without what mail programs change when they save one."""
    raw = file.read(MAX_MESSAGE_BYTES + 1)
    if len(raw) > MAX_MESSAGE_BYTES:
        raise Problem(f"a message has at most {MAX_MESSAGE_BYTES:,} bytes")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raw = raw.decode("utf-16", "replace").encode()
    raw = raw.removeprefix(codecs.BOM_UTF8).lstrip(b"\r\n")
    raw = re.sub(rb"\r?\n", b"\r\n", raw if b"\n" in raw else raw.replace(b"\r", b"\n"))
    message = Message.parse(re.sub(rb"\AFrom [^\s:].*\n", b"", raw))
    if not message.fields:
        click.echo("Warning: the file has no header; save the message's source (.eml)", err=True)
    return message
