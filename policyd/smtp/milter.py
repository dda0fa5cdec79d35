"""The milter's side of libmilter: collects each message, and carries out the outcome.

Every callback but the last answers "continue". Older Postfix lets the next message on a
connection bypass a milter that accepted early.
"""

import io
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import Milter

from policyd.admission.arrival import client_of, is_automatic, recipient_of
from policyd.gateway import Gateway
from policyd.passes import replies as learning
from policyd.smtp import replies
from policyd.smtp.end_of_data import EndOfData, Outcome
from policyd.smtp.replies import Reply
from tollkit.addresses import Address
from tollkit.daemon import THREADS, busy, report
from tollkit.endpoints import Endpoint, Unix, check_free, is_answering, restrict
from tollkit.message import MAX_FIELDS, Field, Message
from tollkit.problems import Problem

MAX_REPLY_LINES = 32  # libmilter's limit
IDLE_SECONDS = 3600

# pymilter moves Python's thread states between libmilter's threads. A C library that calls back
# into Python there, as psycopg does with a server's notice, can find a freed one and crash.
_workers = ThreadPoolExecutor(THREADS)
# Work that never waits is done soonest by one thread. Several fight for the interpreter lock.
_quick_worker = ThreadPoolExecutor(1)


@dataclass
class _Transaction:
    sender: str = ""
    login: str = ""
    recipients: list[tuple[str, Address]] = field(default_factory=list)  # as sent, and as read
    gated: bool = False
    fields: list[Field] = field(default_factory=list)
    body: io.BytesIO = field(default_factory=io.BytesIO)
    size: int = len(b"\r\n")


@Milter.header_leading_space
class _Session(Milter.Base):  # type: ignore[misc]
    """One SMTP connection. libmilter calls it from threads of its own."""

    def __init__(self, current: Callable[[], Gateway]) -> None:
        self._current = current
        self._gateway = current()
        self._address = "unknown"
        self._helo = ""
        self._mail = _Transaction()

    @Milter.noreply  # type: ignore[untyped-decorator]
    def connect(self, _name: str, _family: int, address: Any) -> Any:
        self._address = address[0] if isinstance(address, tuple) else "unknown"
        return Milter.CONTINUE

    @Milter.noreply  # type: ignore[untyped-decorator]
    def hello(self, name: str) -> Any:
        self._helo = name
        return Milter.CONTINUE

    @Milter.noreply  # type: ignore[untyped-decorator]
    def envfrom(self, sender: str, *_parameters: str) -> Any:
        self._gateway = self._current()
        self._mail = _Transaction(_bare(sender), self.getsymval("{auth_authen}") or "")
        return Milter.CONTINUE

    @Milter.noreply  # type: ignore[untyped-decorator]
    def envrcpt(self, sent: str, *_parameters: str) -> Any:
        recipient = recipient_of(_bare(sent))
        self._mail.recipients.append((sent, recipient))
        # With an extra, another domain may yet turn out to be a name for one of ours.
        if (self._is_gated(recipient) or self._gateway.extra) and not self._mail.login:
            self._mail.gated = True
        return Milter.CONTINUE

    @Milter.decode("bytes")  # type: ignore[untyped-decorator]
    @Milter.noreply  # type: ignore[untyped-decorator]
    def header(self, name: str, value: bytes) -> Any:
        value = value.replace(b"\n", b"\r\n") + b"\r\n"
        if self._has_room(len(name) + 1 + len(value)) and len(self._mail.fields) <= MAX_FIELDS:
            self._mail.fields.append(Field(name.encode(), value))
        return Milter.CONTINUE

    @Milter.noreply  # type: ignore[untyped-decorator]
    def body(self, chunk: bytes) -> Any:
        if self._has_room(len(chunk)) and self._mail.gated:
            self._mail.body.write(chunk)
        return Milter.CONTINUE

    def eom(self) -> Any:
        mail, self._mail = self._mail, _Transaction()
        queue_id = self.getsymval("i") or "NOQUEUE"
        if mail.login:
            _workers.submit(self._learn_from, mail).result()
        if not mail.gated:
            return Milter.CONTINUE
        try:
            with busy(), self._gateway.journal.timing("milter"):
                return self._carry_out(mail, self._settle(mail, queue_id))
        except Exception as error:
            report(f"examining {queue_id}", error)
            return self._object([replies.FAULT])

    def abort(self) -> Any:
        self._mail = _Transaction()
        return Milter.CONTINUE

    def _is_gated(self, recipient: Address) -> bool:
        return recipient.domain in self._gateway.config.gateway.domains

    def _has_room(self, size: int) -> bool:
        """Past the size limit the rest is only counted, since the message will be refused."""
        self._mail.size += size
        return self._mail.size <= self._gateway.config.gate.max_message_size

    def _learn_from(self, mail: _Transaction) -> None:
        header = Message(tuple(mail.fields), b"", b"")
        if not is_automatic(header):
            marks = [*(recipient for _, recipient in mail.recipients), header.message_id]
            database, settings = self._gateway.database, self._gateway.config.passes
            learning.learn(database, settings, mail.login, mail.sender, filter(None, marks))

    def _resolve_names(self, mail: _Transaction) -> None:
        mail.recipients = [(sent, self._gateway.resolved(it)) for sent, it in mail.recipients]

    def _settle(self, mail: _Transaction, queue_id: str) -> Outcome:
        if self._gateway.extra:
            _workers.submit(self._resolve_names, mail).result()
        if not any(self._is_gated(recipient) for _, recipient in mail.recipients):
            return Outcome()
        message = Message(tuple(mail.fields), b"\r\n", mail.body.getvalue())
        rest = _quick_worker.submit(
            EndOfData(self._gateway).begin,
            queue_id,
            client_of(self._address, self._helo, mail.sender),
            list(dict.fromkeys(recipient for _, recipient in mail.recipients)),
            message,
            mail.size,
        ).result()
        return rest if isinstance(rest, Outcome) else _workers.submit(rest).result()

    def _carry_out(self, mail: _Transaction, outcome: Outcome) -> Any:
        if outcome.objections:
            return self._object(outcome.objections)
        dropped = [sent for sent, recipient in mail.recipients if recipient in outcome.dropped]
        if len(dropped) == len(mail.recipients):
            return Milter.DISCARD
        for sent in dropped:
            self.delrcpt(sent)
        if outcome.new_fields:  # else the mail is none of ours
            self._remove_forgeries(mail.fields)
        for new in outcome.new_fields:
            self.addheader(new.name.decode(), new.value.decode().rstrip().replace("\r", ""), 0)
        return Milter.CONTINUE

    def _remove_forgeries(self, fields: list[Field]) -> None:
        """Fields are numbered by name, and from the last up the numbers stay valid."""
        remaining = Counter(each.name.lower() for each in fields)
        for each in reversed(fields):
            if self._gateway.examiner.is_forgery(each):
                self.chgheader(each.name.decode(), remaining[each.name.lower()], None)
            remaining[each.name.lower()] -= 1

    def _object(self, objections: list[Reply]) -> Any:
        first = objections[0]
        lines = [each.text.replace("%", "%%") for each in objections[:MAX_REPLY_LINES]]
        self.setreply(str(first.code), first.status, *lines)
        return Milter.REJECT if first.is_final else Milter.TEMPFAIL


def _bare(path: str) -> str:
    """The address in an SMTP path, without brackets or a source route."""
    address = path.strip().removeprefix("<").removesuffix(">").strip()
    return address.partition(":")[2] if address.startswith("@") else address


def start(endpoint: Endpoint, group: str | None, current: Callable[[], Gateway]) -> Future[None]:
    """Returns once the milter is listening. The future ends if libmilter does."""
    check_free(endpoint)
    if isinstance(endpoint, Unix):
        socket = str(endpoint)
    else:
        socket = f"{'inet6' if ':' in endpoint.host else 'inet'}:{endpoint.port}@{endpoint.host}"
    Milter.factory = lambda: _Session(current)
    Milter.set_flags(Milter.ADDHDRS | Milter.CHGHDRS | Milter.DELRCPT)
    Milter.set_exception_policy(Milter.TEMPFAIL)
    stopped: Future[None] = Future()
    stopped.set_running_or_notify_cancel()

    def run() -> None:
        try:
            stopped.set_result(Milter.runmilter("mailtoll", socket, IDLE_SECONDS))
        except Milter.error as error:
            stopped.set_exception(Problem(f"the milter on {endpoint} failed: {error}"))

    # In a thread, because libmilter would take five seconds to notice a signal.
    threading.Thread(target=run, daemon=True).start()
    while not is_answering(endpoint):
        with suppress(TimeoutError):
            stopped.result(timeout=0.01)
            return stopped
    if isinstance(endpoint, Unix):
        restrict(endpoint, group)
    return stopped
