"""LMTP in place of the pipe command: intake must learn all that the arguments would have said."""

import subprocess
from contextlib import closing

import pytest

from policyd.sandbox.client import transact, wait_for
from tests.support.mail import ALICE, compose, stranger
from tests.support.sandbox import Running
from tests.support.servers import short_directory


@pytest.fixture(scope="module")
def sandbox(tmp_path_factory):
    with short_directory() as sockets:
        changes = f"signer.lmtp_socket={sockets}/lmtp", "signer.lmtp_group=postfix"
        with Running.up(tmp_path_factory.mktemp("sandbox"), *changes) as running:
            yield running


@pytest.mark.parametrize(
    "body",
    [b".\r\n..\r\n.a\r\nb.\r\n", b"\xe9\xff\r\n", b"x" * 5000 + b"\r\n", b"0123456.\r\n" * 300_000],
    ids=["dots", "8 bits", "a long line", "3 MB"],
)
def test_mail_arrives_byte_for_byte_on_the_milters_word(sandbox, body):
    friend = sandbox.friend()
    message = compose(friend, body)
    assert sandbox.send(friend, message).code == 250
    raw = sandbox.raw("inbox", sandbox.arrived("inbox", friend)[0])
    assert raw.endswith(message)
    assert b"X-Original-To" not in raw
    assert b"X-Mailtoll-Verdict" not in raw
    assert friend not in sandbox.log("signer")  # which logs what it has to decide itself


def test_an_alias_of_postmaster_is_free(sandbox):
    sender = stranger()
    assert sandbox.send(sender, compose(sender), ["postmaster@mail.test"]).code == 250
    sandbox.arrived("inbox", sender)


def test_a_client_that_has_logged_in_is_free(sandbox):
    sender = stranger()
    with closing(sandbox.connect()) as smtp:
        smtp.docmd("XCLIENT", "LOGIN=bob")
        smtp.ehlo()
        assert transact(smtp, sender, compose(sender), [ALICE]).code == 250
    sandbox.arrived("inbox", sender)


def test_without_the_signer_mail_waits_in_postfix(sandbox):
    friend = sandbox.friend()
    with sandbox.down("signer"):
        assert sandbox.send(friend, compose(friend)).code == 250
        wait_for("a deferral", lambda: "status=deferred" in sandbox.log("postfix"))
    sandbox.arrived("inbox", friend)
    assert "status=bounced" not in sandbox.log("postfix")


def test_the_doctor_knows_this_wiring(sandbox):
    assert sandbox.mailtoll("doctor", "postfix").stdout.split() == ["ok", "postfix"]


def test_mail_that_starts_on_this_host_is_taken(sandbox):
    sendmail = ["sendmail", "-C", sandbox.directory / "postfix", "-f", "<>", ALICE]
    subprocess.run(sendmail, input=compose("mailer-daemon@mx.mail.test"), check=True)
    sandbox.arrived("inbox", "mailer-daemon@mx.mail.test")
