"""The rest of the internet's mail servers: takes every message, and files it in one Maildir."""

import asyncio
import mailbox
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from aiosmtpd.smtp import SMTP, Envelope

from tollkit.endpoints import Tcp, listening


class _Filer:
    def __init__(self, directory: Path) -> None:
        self._maildir = mailbox.Maildir(directory)

    async def handle_DATA(self, _server: SMTP, _session: object, envelope: Envelope) -> str:
        trace = [f"Return-Path: <{(envelope.mail_from or '').strip('<>')}>\r\n"]
        trace += (f"Delivered-To: {recipient}\r\n" for recipient in envelope.rcpt_tos)
        message = "".join(trace).encode(errors="surrogateescape") + (
            envelope.original_content or b""
        )
        self._maildir.add(message.replace(b"\r\n", b"\n"))
        return "250 Filed"


@asynccontextmanager
async def serving(endpoint: Tcp, directory: Path) -> AsyncIterator[None]:
    filer = _Filer(directory)
    with listening(endpoint) as listener:
        server = await asyncio.get_running_loop().create_server(
            lambda: SMTP(filer, hostname="sink.test", enable_SMTPUTF8=True, data_size_limit=0),
            sock=listener,
        )
        try:
            yield
        finally:
            server.close()
