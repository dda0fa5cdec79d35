"""Carries out verdicts: holds a stranger's mail, and puts admitted mail into the outbox."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

from pipe_transport.wire.keys import PublicKey
from policyd.admission import dispatch
from policyd.admission.arrival import Arrival
from policyd.admission.case import Case
from policyd.admission.fingerprint import fingerprint
from policyd.admission.guests import Guest, Host
from policyd.config.admission import Gate
from policyd.gate import pricing, senders
from policyd.gate.facts import Content, Envelope, Mail
from policyd.gate.rules import Limit
from policyd.gate.verdict import Reason
from policyd.store import (
    correspondents,
    deliveries,
    greylist,
    holds,
    letters,
    mailboxes,
    parcels,
    payments,
    stamps,
    tallies,
)
from policyd.store.database import Tx
from policyd.store.holds import Demand, Hold, Reply
from policyd.store.mailboxes import Mailbox
from policyd.store.parcels import Body, Label, Parcel
from policyd.store.stamps import Stamp
from tollkit.addresses import Address
from tollkit.message import Message


class Gatekeeper:
    def __init__(self, settings: Gate, signer: PublicKey, host: Host | None) -> None:
        self._settings = settings
        self._signer = signer
        self._host = host

    def record(self, tx: Tx, case: Case, arrival: Arrival | None = None) -> Case:
        """Leave what the sender's next attempt must find: a hold, or a greylist entry."""
        if case.charged:
            return replace(case, hold=self._hold(tx, case, arrival))
        if self._host and case.guest and case.leaves_a_record:
            self._host.note_attempt(tx, case.guest, case.facts.envelope)
        elif case.mailbox and case.leaves_a_record:
            greylist.add(tx, case.mailbox.id, case.retry_key)
        return case

    def deliver(self, tx: Tx, case: Case, arrival: Arrival, *, will_be_retried: bool) -> None:
        """Put an admitted case into the outbox, unless the mailbox has this message already."""
        assert case.mailbox
        if deliveries.includes(tx, case.mailbox.id, arrival.fingerprint):
            return
        label = arrival.label(case.recipient)
        was_held = holds.find_open(tx, case.mailbox.id, arrival.fingerprint)
        if arrival.is_nameless and not (will_be_retried or was_held):
            # A device's next alert may be just the same, and is no retry: this one got its 250.
            once = hashlib.sha256(f"{arrival.fingerprint} {arrival.queue_id}".encode()).hexdigest()
            if deliveries.includes(tx, case.mailbox.id, once):
                return
            label = replace(label, fingerprint=once)
        if (
            case.verdict.reason is Reason.REPLY
            and label.sender not in case.facts.standing.written_to
        ):
            correspondents.use(tx, case.mailbox.id, case.facts.content.parents)
        message = arrival.message
        if case.guest:
            message, label = message.with_trace([case.guest.directions]), _bare(label, case.guest)
        parcel = self._pack(tx, mailboxes.stored(tx, case.mailbox), message, label)
        dispatch.send(tx, parcel, case.verdict.reason, _postage(tx, case))

    def post(self, tx: Tx, mailbox: Mailbox, message: Message) -> None:
        """Deliver a message of the gateway's own."""
        mail = Mail(Envelope(None), Content(message.author, author_proven=True))
        label = Arrival("", mail, message, fingerprint(message)).label(
            Address.parse(mailbox.address)
        )
        dispatch.send(tx, self._pack(tx, mailbox, message, label), Reason.LOCAL)

    def _hold(self, tx: Tx, case: Case, arrival: Arrival | None) -> Hold:
        lifetime = self._settings.hold_expiry
        if case.hold is None:
            for limit, subject in senders.allowances(case.facts.mail, case.recipient).items():
                tallies.add(tx, limit, subject)
            return holds.add(tx, self._demand(tx, case, arrival), lifetime)
        hold = holds.renew(tx, case.hold, lifetime)
        # Otherwise whoever had seen the message could get an unproven copy in first, and keep it.
        proven = case.facts.content.author_proven
        if proven and hold.parcel_id and not parcels.get(tx, hold.parcel_id).authenticated:
            return holds.replace_copy(tx, hold, self._demand(tx, case, arrival))
        return hold

    def _demand(self, tx: Tx, case: Case, arrival: Arrival | None) -> Demand:
        """Stores the copy and queues the notice, where there can be one."""
        assert case.mailbox
        facts, toll = case.facts, pricing.toll(case.facts)
        parcel = arrival and self._pack(
            tx, case.mailbox, arrival.message, arrival.label(case.recipient)
        )
        noticed = False
        if parcel and senders.notice_address(facts):
            letters.answer(tx, "notice", parcel, parcel.correspondent)
            tallies.add(tx, Limit.NOTICES)
            noticed = True
        return Demand(
            mailbox_id=case.mailbox.id,
            recipient=str(case.recipient),
            retry_key=case.retry_key,
            account=senders.accounts(facts.mail)[0],
            parcel_id=parcel.id if parcel else None,
            price_sats=toll.sats,
            work_bits=toll.work_bits,
            size_class=toll.size_class,
            book_stamps=toll.book_stamps,
            proofs=senders.proofs(facts),
            held_bytes=arrival.message.size if arrival else 0,
            noticed=noticed,
            reply=self.reply(accepted=facts.envelope.accepted, noticed=noticed),
        )

    def reply(self, *, accepted: bool, noticed: bool) -> Reply:
        unpaid = "hold" if accepted else self._settings.unpaid
        # Without a notice, the reply is the only place where the sender can find the link.
        return "defer" if unpaid == "hold" and not noticed else unpaid

    def _pack(self, tx: Tx, mailbox: Mailbox, message: Message, label: Label) -> Parcel:
        key = PublicKey(mailbox.public_key) if mailbox.opens_sealed else self._signer
        return parcels.add(tx, mailbox.id, label, Body(key.hex, key.seal(bytes(message))))


def _bare(label: Label, guest: Guest) -> Label:
    """Of a guest's mail, nothing stays readable but whom to tell if it fails."""
    return Label(
        guest.key,
        label.fingerprint,
        "",
        "",
        label.authenticated,
        None,
        "",
        None,
        None,
        label.return_address,
    )


def _postage(tx: Tx, case: Case) -> Sequence[Stamp]:
    if case.verdict.reason is Reason.WORK and case.work and case.mailbox:
        payment = payments.record(tx, case.work.proceeds(senders.accounts(case.facts.mail)[0]))
        return stamps.issue(tx, payment, case.mailbox.id, pricing.toll(case.facts).size_class)
    return case.stamps if case.uses_stamp else ()
