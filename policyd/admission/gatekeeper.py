"""Puts the gateway's records before the decision, and acts on its verdicts."""

from dataclasses import dataclass, replace

from twisted.logger import Logger

from pipe_transport.wire.keys import PublicKey
from policyd.admission import dispatch
from policyd.admission.arrival import Arrival
from policyd.gate import senders
from policyd.gate.decision import decide, exempt
from policyd.gate.facts import Mail, Rules, Standing
from policyd.gate.verdict import Action, Reason, Verdict
from policyd.store import deliveries, holds, ledger, letters, mailboxes, parcels, whitelists
from policyd.store.database import Tx
from policyd.store.holds import Hold
from policyd.store.ledger import Stamp
from policyd.store.mailboxes import Mailbox
from policyd.store.parcels import Body, Parcel
from tollkit.addresses import Address

log = Logger()


@dataclass(frozen=True)
class Case:
    """One mail for one recipient: the verdict, and the records that it rests on."""

    recipient: Address
    mail: Mail
    verdict: Verdict
    standing: Standing = Standing()  # noqa: RUF009
    mailbox: Mailbox | None = None
    hold: Hold | None = None
    stamp: Stamp | None = None

    @property
    def admitted(self) -> bool:
        return self.verdict.action is Action.ADMIT

    @property
    def charged(self) -> bool:
        return self.verdict.action is Action.CHARGE

    def log(self, stage: str, queue_id: str) -> None:
        log.info(
            "{queue_id}: {stage}: {verdict} from=<{sender}> to=<{recipient}>{hold}",
            queue_id=queue_id or "NOQUEUE",
            stage=stage,
            verdict=self.verdict,
            sender=self.mail.envelope.sender or "",
            recipient=self.recipient,
            hold=f" hold={self.hold.id}" if self.hold and self.charged else "",
        )


class Gatekeeper:
    def __init__(self, rules: Rules, hold_lifetime: int, signer: PublicKey) -> None:
        self.rules = rules
        self._hold_lifetime = hold_lifetime
        self._signer = signer

    def judge(
        self, tx: Tx, recipient: Address, mail: Mail, queue_id: str, fingerprint: str | None = None
    ) -> Case:
        """Changes nothing. There is no fingerprint until the message has been read."""
        mailbox = mailboxes.find(tx, recipient)
        if mailbox is None or exempt(self.rules, recipient, mail.envelope):
            verdict = decide(self.rules, recipient, mail, Standing())
            return Case(recipient, mail, verdict, mailbox=mailbox)
        accounts = senders.accounts(mail)
        hold = holds.find_open(tx, mailbox.id, fingerprint or accounts[0])
        stamp = ledger.usable_stamp(tx, mailbox.id, accounts, queue_id)
        standing = Standing(
            has_mailbox=True,
            whitelist=whitelists.among(tx, mailbox.id, senders.claimed_entries(mail)),
            already_admitted=bool(fingerprint and deliveries.includes(tx, mailbox.id, fingerprint)),
            already_held=hold is not None,
            has_stamp=stamp is not None,
            holds_this_hour=holds.count_this_hour(tx, accounts[0]),
        )
        verdict = decide(self.rules, recipient, mail, standing)
        return Case(recipient, mail, verdict, standing, mailbox, hold, stamp)

    def hold(self, tx: Tx, case: Case, arrival: Arrival | None = None) -> Case:
        """Open a hold for a charged case, with a copy and a notice if it can, or renew it."""
        assert case.mailbox
        if case.hold:
            return replace(case, hold=holds.renew(tx, case.hold, self._hold_lifetime))
        parcel = self._pack(tx, case, arrival) if arrival else None
        if parcel and parcel.correspondent:
            letters.add(tx, "notice", parcel.id, parcel.correspondent)
        account = senders.accounts(case.mail)[0]
        hold = holds.add(
            tx,
            mailbox_id=case.mailbox.id,
            recipient=str(case.recipient),
            retry_key=parcel.fingerprint if parcel else account,
            account=account,
            parcel_id=parcel.id if parcel else None,
            price_sats=case.verdict.price_sats,
            noticed=bool(parcel and parcel.correspondent),
            lifetime=self._hold_lifetime,
        )
        return replace(case, hold=hold)

    def deliver(self, tx: Tx, case: Case, arrival: Arrival) -> None:
        """Put an admitted case into the outbox, unless the mailbox has this message already."""
        assert case.mailbox
        if not deliveries.includes(tx, case.mailbox.id, arrival.fingerprint):
            stamp = case.stamp if case.verdict.reason is Reason.STAMP else None
            dispatch.send(tx, self._pack(tx, case, arrival), case.verdict.reason, stamp)

    def _pack(self, tx: Tx, case: Case, arrival: Arrival) -> Parcel:
        assert case.mailbox
        key = PublicKey(case.mailbox.public_key) if case.mailbox.opens_sealed else self._signer
        body = Body(key.hex, key.seal(bytes(arrival.message)))
        return parcels.add(tx, case.mailbox.id, arrival.label(case.recipient), body)
