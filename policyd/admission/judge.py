"""Gathers the facts about one mail and one recipient, and asks the decision. Changes nothing."""

from dataclasses import replace

from policyd.admission.arrival import Arrival
from policyd.admission.case import Case
from policyd.admission.guests import Guest, Host
from policyd.config import Config
from policyd.gate import pricing, senders
from policyd.gate.decision import decide, enforced, exemption
from policyd.gate.facts import Facts, Mail, Reputation, Standing, Token
from policyd.gate.rules import Limit
from policyd.gate.verdict import Action, Reason, Verdict
from policyd.passes import hashcash, identity
from policyd.passes.hashcash import Work
from policyd.passes.tokens import TokenMint
from policyd.payments import codes
from policyd.store import (
    correspondents,
    deliveries,
    greylist,
    holds,
    mailboxes,
    payments,
    reputations,
    stamps,
    tallies,
    whitelists,
)
from policyd.store.database import Tx
from policyd.store.mailboxes import Mailbox
from tollkit.addresses import Address
from tollkit.problems import Problem
from tollkit.whitelist import Entry


class Judge:
    def __init__(self, config: Config, mint: TokenMint, host: Host | None) -> None:
        self.rules = config.rules
        self._config = config
        self._mint = mint
        self._host = host
        self._routes = frozenset(config.route_names)

    def cannot_object_yet(self, tx: Tx, recipient: Address, size: int) -> bool:
        """A shortcut for most policy requests: whoever the sender is, the milter will decide.

        A test holds it to the decision.
        """
        rules = self.rules
        if rules.charge_at == "rcpt" or rules.blocked_senders or rules.blocked_networks:
            return False
        route = mailboxes.route_if_plain(tx, recipient)
        return route is not None and size <= self._config.max_size_of(route)

    def by_envelope(self, tx: Tx, recipient: Address, mail: Mail, queue_id: str) -> Case:
        return self._judge(tx, Facts(self.rules, recipient, mail), queue_id, None)

    def by_message(self, tx: Tx, recipient: Address, arrival: Arrival) -> Case:
        return self._judge(
            tx, Facts(self.rules, recipient, arrival.mail), arrival.queue_id, arrival
        )

    def at_first_sight(self, tx: Tx, recipient: Address, arrival: Arrival) -> Case:
        """As `by_message`, but a case that leaves a record is a guess, and must be judged again."""
        facts = Facts(self.rules, recipient, arrival.mail)
        return self._judge(tx, facts, arrival.queue_id, arrival, may_guess=not self.rules.observe)

    def as_endorsed(self, tx: Tx, recipient: Address, arrival: Arrival, reason: Reason) -> Case:
        """The verdict stands. Records are looked up only for a way in that uses one up."""
        verdict = Verdict(Action.ADMIT, reason)
        if reason in (Reason.STAMP, Reason.WORK, Reason.REPLY) or self._host:
            return replace(self.by_message(tx, recipient, arrival), verdict=verdict)
        facts = Facts(self.rules, recipient, arrival.mail)
        return Case(facts, verdict, mailboxes.find(tx, recipient), arrival.fingerprint)

    def _judge(
        self,
        tx: Tx,
        facts: Facts,
        queue_id: str,
        arrival: Arrival | None,
        *,
        may_guess: bool = False,
    ) -> Case:
        mailbox = mailboxes.find(tx, facts.recipient)
        retry_key = arrival.fingerprint if arrival else _envelope_key(facts)
        if mailbox is None and self._host and facts.recipient.domain in self.rules.domains:
            return self._as_a_guest(tx, self._host, facts, retry_key, arrival)
        if mailbox and mailbox.route not in self._routes:
            raise Problem(
                f"{mailbox.address} has the route {mailbox.route}, which is not configured"
            )
        if mailbox and not exemption(facts):
            facts = facts.given(self._free_ways_in(tx, mailbox, facts, arrival))
        case = Case(facts, decide(facts), mailbox, retry_key)
        if may_guess and case.leaves_a_record:
            return case
        # Most mail is settled by now, and is spared the lookups that only a stranger needs.
        if mailbox and case.verdict.action not in (Action.ADMIT, Action.NEED_MESSAGE):
            case = self._as_a_stranger(tx, mailbox, case, queue_id, arrival)
        verdict = enforced(case.facts, case.verdict)
        return case if verdict is case.verdict else replace(case, verdict=verdict)

    def _as_a_guest(
        self, tx: Tx, host: Host, facts: Facts, retry_key: str, arrival: Arrival | None
    ) -> Case:
        guest = host.guest(tx, facts.recipient, facts.mail)
        if not isinstance(guest, Guest):
            facts = facts.given(Standing(absence=guest))
            return Case(facts, decide(facts), None, retry_key)
        mailbox = mailboxes.of_guest(tx, host.route, guest.key, facts.recipient.domain)
        standing = Standing(
            has_mailbox=True,
            guest=guest.stay,
            max_size=guest.max_size,
            uncarriable=self._uncarriable(mailbox, arrival),
            already_admitted=_has_had(tx, mailbox, arrival),
        )
        facts = facts.given(standing)
        return Case(facts, enforced(facts, decide(facts)), mailbox, retry_key, guest=guest)

    def _uncarriable(self, mailbox: Mailbox, arrival: Arrival | None) -> str:
        host = self._host
        return (
            host.objection_to(arrival.message)
            if arrival and host and mailbox.route == host.route
            else ""
        )

    def _free_ways_in(
        self, tx: Tx, mailbox: Mailbox, facts: Facts, arrival: Arrival | None
    ) -> Standing:
        passes, did = self._config.passes, None
        if arrival and passes.identity:
            did = identity.signer_of(arrival.message, facts.recipient, arrival.fingerprint, tx.now)
        marks = [str(address.without_bounce_tag()) for address in senders.claimed(facts.mail)]
        marks += facts.content.parents
        return Standing(
            has_mailbox=True,
            terms=mailbox.terms,
            max_size=self._config.max_size_of(mailbox.route),
            listing=whitelists.among(tx, mailbox.id, senders.claimed_entries(facts.mail, did)),
            token=self._token(tx, mailbox, facts.recipient) if passes.tokens else None,
            written_to=correspondents.among(tx, mailbox.id, marks)
            if passes.replies
            else frozenset(),
            did=did,
            uncarriable=self._uncarriable(mailbox, arrival),
            already_admitted=_has_had(tx, mailbox, arrival),
        )

    def _as_a_stranger(
        self, tx: Tx, mailbox: Mailbox, case: Case, queue_id: str, arrival: Arrival | None
    ) -> Case:
        facts, accounts = case.facts, senders.accounts(case.facts.mail)
        hold = holds.find_open(tx, mailbox.id, case.retry_key)
        work = self._work(tx, facts.recipient, arrival)
        shared = senders.allowances(facts.mail, facts.recipient)
        used = tallies.read(tx, shared | {Limit.HELD_BYTES: "", Limit.NOTICES: ""})
        greylisting, reputing = self.rules.greylist_seconds, self._config.reputation.enabled
        standing = replace(
            facts.standing,
            work_bits=work.bits if work else 0,
            already_held=hold is not None,
            first_tried=greylist.first_tried(tx, mailbox.id, case.retry_key)
            if greylisting
            else None,
            used=used | {Limit.SENDER: holds.count_this_hour(tx, accounts[0])},
            reputation=reputations.of(tx, accounts[0]) if reputing else Reputation(),
        )
        prepaid = codes.presented(facts.recipient, arrival.message if arrival else None)
        held = stamps.held_by(tx, [*prepaid, *accounts])
        postage = [stamp for stamp in held if stamp.claimed_by == case.claimant(queue_id)]
        if held and not postage:
            toll = pricing.toll(facts.given(standing))
            postage = stamps.choose(held, tx.now, mailbox.id, toll.size_class, toll.book_stamps)
        facts = facts.given(replace(standing, has_stamp=True) if postage else standing)
        return Case(facts, decide(facts), mailbox, case.retry_key, hold, postage, work)

    def _token(self, tx: Tx, mailbox: Mailbox, recipient: Address) -> Token | None:
        token = self._mint.read(tx, mailbox, recipient)
        if token is None or not token.is_live(tx.now):
            return None
        return Token(token.label, Entry.guess(token.sender) if token.sender else None)

    def _work(self, tx: Tx, recipient: Address, arrival: Arrival | None) -> Work | None:
        if arrival is None or not self._config.work.enabled:
            return None
        work = hashcash.in_message(arrival.message, recipient, arrival.fingerprint, tx.now)
        return None if work is None or payments.find(tx, payments.WORK, work.reference) else work


def _has_had(tx: Tx, mailbox: Mailbox, arrival: Arrival | None) -> bool:
    return bool(
        arrival and not arrival.as_new and deliveries.includes(tx, mailbox.id, arrival.fingerprint)
    )


def _envelope_key(facts: Facts) -> str:
    """A larger message is another hold, at another price."""
    account = senders.accounts(facts.mail)[0]
    size_class = pricing.size_class(facts.rules.tariff, facts.envelope.size)
    return f"{account} {size_class}" if size_class else account
