"""Hands one letter to the mail server that sends it."""

import smtplib
from contextlib import closing, suppress

from tollkit.endpoints import Tcp
from tollkit.problems import Problem

TIMEOUT_SECONDS = 30


class RelayError(Problem):
    pass


def submit(relay: Tcp, hostname: str, address: str, message: bytes) -> None:
    """From the null sender, so that nothing ever answers a letter (RFC 3834 3.3)."""
    try:
        with closing(smtplib.SMTP(relay.host, relay.port, hostname, TIMEOUT_SECONDS)) as smtp:
            smtp.ehlo_or_helo_if_needed()
            _expect(smtp.mail("", [] if address.isascii() else ["SMTPUTF8"]))
            # smtplib's own rcpt() parses the address again, and can change an unusual one.
            _expect(smtp.docmd("RCPT", f"TO:<{address}>"))
            _expect(smtp.data(message))
            with suppress(OSError):
                smtp.quit()
    except OSError as error:
        raise RelayError(f"letters.relay {relay} did not take it: {error}") from error


def _expect(reply: tuple[int, bytes]) -> None:
    code, text = reply
    if not 200 <= code < 300:
        raise smtplib.SMTPException(f"{code} {text.decode(errors='replace')}")
