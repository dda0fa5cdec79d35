"""The programs that admins plug into Postfix. Each signs what it sees, so a copy shows its way."""

import asyncio
import smtplib
import struct
from contextlib import suppress
from functools import partial
from pathlib import Path

from aiosmtpd.smtp import SMTP, syntax

MILTER_RESULT = b"mx.home.test; dkim=none (the admin's milter)"


async def servers():
    loop = asyncio.get_running_loop()
    return [
        await loop.create_server(partial(ContentFilter, 10025), "127.0.0.1", 10024),
        await loop.create_server(partial(ContentFilter, 10027), "127.0.0.1", 10026),
        await asyncio.start_server(milter, "127.0.0.1", 8891),
        await asyncio.start_server(socketmap, "127.0.0.1", 8892),
    ]


class ContentFilter(SMTP):
    """Hands each message back to Postfix on the next port, with any XFORWARD that it was given."""

    def __init__(self, port):
        super().__init__(self, hostname="filter.home.test", enable_SMTPUTF8=True)
        self._port, self._client = port, []

    async def handle_EHLO(self, _server, session, _envelope, name, replies):  # noqa: N802
        session.host_name = name
        return [replies[0], "250-XFORWARD NAME ADDR PROTO HELO SOURCE", *replies[1:]]

    @syntax("XFORWARD attributes")
    async def smtp_XFORWARD(self, attributes):  # noqa: N802
        self._client.append(attributes)
        await self.push("250 Ok")

    async def handle_DATA(self, _server, _session, envelope):
        client, self._client = self._client, []
        try:
            await asyncio.to_thread(self._hand_back, client, envelope)
        except smtplib.SMTPResponseException as error:
            return f"{error.smtp_code} {error.smtp_error.decode().splitlines()[0]}"
        except smtplib.SMTPException as error:
            return f"451 {error!r}"
        return "250 Filtered"

    def _hand_back(self, client, envelope):
        message = b"X-Filtered: %d\r\n%b" % (self._port, envelope.original_content)
        with smtplib.SMTP("127.0.0.1", self._port, "localhost") as smtp:
            smtp.ehlo()
            for attributes in client if smtp.has_extn("xforward") else ():
                smtp.docmd("XFORWARD", attributes)
            if refused := smtp.sendmail(envelope.mail_from, envelope.rcpt_tos, message):
                raise smtplib.SMTPRecipientsRefused(refused)


async def milter(reader, writer):
    """Adds Authentication-Results under the host's own name, as OpenDKIM does."""

    def answer(packet):
        writer.write(struct.pack("!I", len(packet)) + packet)

    with suppress(asyncio.IncompleteReadError, ConnectionError):
        while packet := await reader.readexactly(int.from_bytes(await reader.readexactly(4))):
            command = packet[:1]
            if command == b"O":  # Postfix's version, leave to add fields, and every event
                answer(packet[:5] + struct.pack("!II", 1, 0))
            elif command == b"E":
                answer(b"i\0\0\0\0Authentication-Results\0%b\0" % MILTER_RESULT)
            if command not in b"ODAQK":
                answer(b"c")
    writer.close()


async def socketmap(reader, writer):
    """Serves the files of /etc/postfix/served, as a database would."""
    with suppress(asyncio.IncompleteReadError, ConnectionError):
        while length := int((await reader.readuntil(b":"))[:-1]):
            name, key = (await reader.readexactly(length + 1))[:-1].decode().split(" ", 1)
            found = _table(name).get(key.lower())
            reply = f"OK {found}".encode() if found else b"NOTFOUND "
            writer.write(b"%d:%b," % (len(reply), reply))
    writer.close()


def _table(name):
    lines = Path("/etc/postfix/served", name).read_text().splitlines()
    return dict(line.split(maxsplit=1) for line in lines)
