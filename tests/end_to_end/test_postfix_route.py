"""What an admin and a user do on the postfix route, beyond sending mail."""

import re
from contextlib import closing

import pytest

from policyd.sandbox import story
from policyd.sandbox.client import http, link_in, wait_for
from policyd.sandbox.story import ANN, BEN, HOME, TEAM
from tests.support.mail import ALICE, compose, stranger
from tests.support.sandbox import Running

SETTINGS = story.SETTINGS


def mail_of(sandbox, user, mark):
    return [it for it in sandbox.maildir(user) if mark.encode() in it]


def probe(sandbox, address):
    result = sandbox.mailtoll("doctor", "tables", "--probe", address)
    return result.returncode, result.stdout + result.stderr


def test_the_probe_follows_a_friend_and_a_stranger_into_each_mailbox(sandbox):
    status, said = probe(sandbox, TEAM)
    assert status == 0, said
    assert "as a stranger: Postfix said 451 4.7.1 Pay" in said
    for part in ("friend", "stranger"):
        for user in (ANN, BEN):
            assert f"ok       probe: as a {part}: sent to {user} (delivered to maildir)" in said
            assert len(mail_of(sandbox, user, f"probe, as a {part}")) == 1


def test_the_probe_follows_mail_to_a_daemon(sandbox):
    status, said = probe(sandbox, ALICE)
    assert status == 0, said
    assert said.count("on the route hyperswarm") == 2


def test_the_probe_says_when_mail_is_refused(sandbox):
    status, said = probe(sandbox, f"nobody@{HOME}")
    assert status == 1
    assert "fault    probe: as a friend: Postfix said 550 5.1.1" in said
    assert "is not gated" in probe(sandbox, "x@ungated.test")[1]


def test_a_probes_address_is_of_no_use_for_another_recipient(sandbox):
    assert probe(sandbox, f"sales@{HOME}")[0] == 0
    [sender] = {
        re.search(rb"Return-Path: <(.*)>", it)[1].decode()
        for it in mail_of(sandbox, ANN, f"X-Original-To: sales@{HOME}")
        if b"as a friend" in it
    }
    assert sandbox.send(sender, compose(sender), [BEN]).code == 550


def test_the_probe_finds_a_gate_that_mail_goes_past(tmp_path):
    with Running.up(tmp_path, *SETTINGS, "gate.charge_at=rcpt") as sandbox:
        status, said = probe(sandbox, ANN)
        assert (status, "released, as if paid, and sent again" in said) == (0, True), said
        undone = sandbox.mailtoll("postfix-config", "--undo")
        assert undone.returncode == 0, undone.stderr
        wait_for("the reload", lambda: sandbox.send(stranger(), b"", [ANN]).code == 250)
        status, said = probe(sandbox, ANN)
    assert (status, "It went past the gate" in said) == (1, True), said


def test_a_paid_copy_keeps_its_client_its_envelope_and_the_wish_for_a_receipt(sandbox):
    sender = stranger()
    with closing(sandbox.connect()) as smtp:
        smtp.docmd("XCLIENT", "ADDR=127.0.0.9 NAME=out.sender.example")
        smtp.ehlo("a+b=c.example")
        smtp.mail(sender, ["BODY=8BITMIME", "ENVID=e-17"])
        smtp.rcpt(f"Ann+x@{HOME}", ["NOTIFY=SUCCESS"])
        assert smtp.data(compose(sender, b"\xe9\r\n.\r\n"))[0] == 451
    sandbox.pay_notice(sender)

    [copy] = wait_for("the copy", lambda: mail_of(sandbox, ANN, sender))
    assert copy.startswith(f"Return-Path: <{sender}>\nX-Original-To: Ann+x@{HOME}\n".encode())
    assert b"Received: from a+b=c.example (out.sender.example [127.0.0.9])" in copy
    assert re.findall(rb"X-Mailtoll-.*", copy) == [b"X-Mailtoll-Class: paid"]
    assert copy.endswith(b"\n\n\xe9\n.\n")
    assert "Original-Envelope-Id: e-17" in sandbox.letter(sender, "Successful").as_string()


def test_a_user_signs_in_by_mail_and_releases_what_waits_for_her_alias(sandbox):
    sender, page = stranger(), f"{sandbox.manifest['web']}/account/"
    sandbox.send(sender, compose(sender), [TEAM])
    for address in (f"nobody@{HOME}", BEN):
        http("POST", page, f"address={address}".encode())
    [letter] = wait_for("the link", lambda: mail_of(sandbox, BEN, "/account/"))
    link = re.search(r"http://\S+", letter.decode())[0]
    hold = re.search(rf'{sender}.*?name="id" value="(\d+)"', http("GET", link).body.decode(), re.S)

    http("POST", link, f"action=release&id={hold[1]}".encode())

    wait_for("both copies", lambda: all(mail_of(sandbox, it, sender) for it in (ANN, BEN)))
    assert "nobody@" not in sandbox.mailtoll("mailbox", "list").stdout


def test_an_international_sender_is_handed_back_as_it_came(sandbox):
    sender = "René@bücher.example"
    link = link_in(sandbox.send(sender, compose(sender), [ANN]).reply)
    assert sandbox.mailtoll("holds", "release", link).returncode == 0
    [copy] = wait_for("the copy", lambda: mail_of(sandbox, ANN, sender))
    assert copy.startswith(f"Return-Path: <{sender}>".encode())


@pytest.mark.parametrize(
    "path",
    ["Ann <ann@home.test>", "ann@home.test(x)", "ann@ home.test", "postmaster+ <ann@home.test>"],
)
def test_whatever_postfix_reads_as_a_gated_address_is_gated(sandbox, path):
    sender = stranger()
    link = link_in(sandbox.send(sender, compose(sender), [path]).reply)
    assert sandbox.mailtoll("holds", "release", link).returncode == 0
    assert len(wait_for("the copy", lambda: mail_of(sandbox, ANN, sender))) == 1
