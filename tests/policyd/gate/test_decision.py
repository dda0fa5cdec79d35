from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from policyd.gate import senders
from policyd.gate.decision import decide
from policyd.gate.facts import Content, Envelope, Mail, Rules, Standing
from policyd.gate.verdict import Action, Reason
from tollkit.addresses import Address
from tollkit.whitelist import Entry

RULES = Rules(frozenset({"mail.test"}), "message", price_sats=100, max_size=1000, holds_per_hour=10)
ALICE, BOB, ESP = map(Address.parse, ["alice@mail.test", "bob@x.example", "b@esp.example"])
KNOWS_BOB = frozenset({Entry("address", "bob@x.example")})
KNOWS_LIST = frozenset({Entry("listId", "news.x.example")})


def verdict(envelope=None, content=None, *, to=ALICE, charge_at="message", **standing):
    mail = Mail(envelope or Envelope(BOB, "pass"), content)
    known = Standing(**{"has_mailbox": True} | standing)
    return str(decide(replace(RULES, charge_at=charge_at), to, mail, known))


PROVEN = Content(BOB, author_proven=True)
POSTED = Content(BOB, disowned=True, list_id="news.x.example", list_proof="pass")


@pytest.mark.parametrize(
    ("got", "expected"),
    [
        (verdict(to=ESP), "admit (other_domain)"),
        (verdict(Envelope(BOB, submitted=True)), "admit (submission)"),
        (verdict(to=Address.parse("Abuse+x@mail.test"), has_mailbox=False), "admit (role)"),
        (verdict(has_mailbox=False), "refuse (no_mailbox)"),
        (verdict(Envelope(BOB, "pass", 1001), whitelist=KNOWS_BOB), "refuse (too_large)"),
        (verdict(Envelope(BOB, "pass", 1000), whitelist=KNOWS_BOB), "admit (whitelist)"),
        (verdict(Envelope(BOB, "none"), whitelist=KNOWS_BOB), "need_message (stranger)"),
        (verdict(charge_at="rcpt"), "charge (stranger)"),
        (verdict(charge_at="rcpt", has_stamp=True), "admit (stamp)"),
        (verdict(Envelope(BOB, "fail"), charge_at="rcpt", has_stamp=True), "refuse (spf_fail)"),
        (verdict(Envelope(BOB, "temperror"), charge_at="rcpt"), "refuse (dns_trouble)"),
        (verdict(content=replace(PROVEN, header_too_long=True)), "refuse (header_too_long)"),
        (verdict(Envelope(ESP, "pass"), POSTED, whitelist=KNOWS_LIST), "admit (list)"),
        (verdict(Envelope(ESP, "pass"), POSTED), "refuse (dmarc_reject)"),
        (verdict(content=Content(BOB, author_unknown=True)), "refuse (dns_trouble)"),
        (verdict(Envelope(BOB, "fail"), Content(BOB)), "refuse (spf_fail)"),
        (verdict(Envelope(ESP, "fail"), PROVEN, whitelist=KNOWS_BOB), "admit (whitelist)"),
        (verdict(Envelope(ESP, "pass"), Content(BOB), whitelist=KNOWS_BOB), "charge (stranger)"),
        (verdict(content=PROVEN, has_stamp=True), "admit (stamp)"),
        (verdict(content=PROVEN, has_stamp=True, already_admitted=True), "admit (duplicate)"),
        (verdict(content=PROVEN, has_stamp=True, whitelist=KNOWS_BOB), "admit (whitelist)"),
        (verdict(content=PROVEN, holds_this_hour=9), "charge (stranger)"),
        (verdict(content=PROVEN, holds_this_hour=10), "refuse (too_many_holds)"),
        (verdict(content=PROVEN, holds_this_hour=10, already_held=True), "charge (stranger)"),
    ],
)
def test_the_table(got, expected):
    assert got == expected


ADDRESSES = st.sampled_from([BOB, ESP, None])
FLAG = st.booleans()
RULE_SETS = st.sampled_from([RULES, replace(RULES, charge_at="rcpt")])
SPF = st.sampled_from([None, "pass", "fail", "softfail", "none", "temperror", "permerror"])
ENVELOPES = st.builds(Envelope, ADDRESSES, SPF, st.sampled_from([0, 1000, 1001]))
CONTENTS = st.builds(
    Content,
    ADDRESSES,
    author_proven=FLAG,
    muddled_author=FLAG,
    disowned=FLAG,
    list_id=st.sampled_from([None, "news.x.example"]),
    list_proof=st.sampled_from(["pass", "fail", "temperror"]),
    author_unknown=FLAG,
    automatic=FLAG,
)
MAILS = st.builds(Mail, ENVELOPES, st.none() | CONTENTS)
STANDINGS = st.builds(
    Standing,
    has_mailbox=st.just(True),
    whitelist=st.sampled_from([frozenset(), KNOWS_BOB, KNOWS_LIST, KNOWS_BOB | KNOWS_LIST]),
    already_admitted=FLAG,
    already_held=FLAG,
    has_stamp=FLAG,
    holds_this_hour=st.sampled_from([0, 10]),
)
thorough = settings(max_examples=500)


@thorough
@given(RULE_SETS, MAILS, STANDINGS)
def test_nobody_is_admitted_without_proof_or_payment(rules, mail, standing):
    if decide(rules, ALICE, mail, standing).action is Action.ADMIT:
        content = mail.content or Content(None)
        as_bob = BOB in (mail.envelope.proven_sender, content.proven_author)
        as_list = content.list_id and content.list_proof == "pass"
        assert (
            (as_bob and standing.whitelist >= KNOWS_BOB)
            or (as_list and standing.whitelist >= KNOWS_LIST)
            or standing.has_stamp
            or standing.already_admitted
        )


@thorough
@given(RULE_SETS, MAILS, STANDINGS)
def test_nobody_is_charged_for_mail_that_is_too_large_forged_or_paid_for(rules, mail, standing):
    if decide(rules, ALICE, mail, standing).action is Action.CHARGE:
        assert mail.envelope.size <= rules.max_size
        assert not standing.has_stamp
        assert not (mail.content and (mail.content.disowned or standing.already_admitted))


@thorough
@given(RULE_SETS, ENVELOPES, CONTENTS, STANDINGS)
def test_a_retry_of_admitted_mail_never_spends_a_stamp(rules, envelope, content, standing):
    retry = replace(standing, already_admitted=True)
    assert decide(rules, ALICE, Mail(envelope, content), retry).reason is not Reason.STAMP


@thorough
@given(MAILS)
def test_notices_go_only_to_a_proven_person(mail):
    if correspondent := senders.correspondent(mail):
        assert correspondent == mail.content.proven_author
        assert mail.envelope.sender
        assert not mail.content.automatic


def test_a_forger_does_not_share_the_account_of_the_address_that_it_names():
    forged = senders.accounts(Mail(Envelope(BOB, "none"), Content(BOB)))
    assert senders.accounts(Mail(Envelope(BOB, "pass"), PROVEN))[0] not in forged
