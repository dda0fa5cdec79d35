"""Dovecot and the daemon, on one Maildir."""

import imaplib
import subprocess

import pytest

from tests.inboxd.home import Home
from tests.support.dovecot import Dovecot
from tests.support.mail import compose


@pytest.fixture
def dovecot():
    with Dovecot.running("alice") as server:
        yield server


def test_each_sees_what_the_other_does(tmp_path, dovecot):
    home = Home(tmp_path, paths={"maildir": str(dovecot.maildir("alice"))})
    flagged, moved, deleted, starred = (home.receive(inbox="main") for _ in range(4))
    paid = home.receive()
    home.store.maildir.create("Büro")
    home.store.change(starred, "Büro", {"flagged": True})
    subprocess.run(["chown", "-R", "--reference", home.maildir.parent, home.maildir], check=True)

    with imaplib.IMAP4(dovecot.imap.host, dovecot.imap.port) as imap:

        def number(message_id):
            wanted = home.store.find(message_id).message_id
            return imap.search(None, "HEADER", "Message-ID", wanted)[1][0].decode()

        imap.login("alice", "secret")
        assert imap.select("B&APw-ro") == ("OK", [b"1"])
        assert b"\\Flagged" in imap.fetch("1", "FLAGS")[1][0]
        assert imap.select("INBOX") == ("OK", [b"3"])
        imap.store(number(flagged), "+FLAGS", r"(\Seen \Answered)")
        imap.store(number(deleted), "+FLAGS", r"(\Deleted)")
        imap.expunge()
        imap.create("Projects")
        imap.xatom("MOVE", number(moved), "Projects")
        imap.append("Archive", r"(\Seen)", None, compose("old@z.example", b"From the attic"))
        imap.select("Gate")
        imap.xatom("MOVE", "1", "INBOX")

    assert home.store.catch_up()
    assert home.store.find(flagged).flags == ["seen", "answered"]
    assert home.store.find(deleted) is None
    assert [home.store.find(it).folder for it in (moved, paid)] == ["Projects", "Inbox"]
    assert (paid, "accepted") in home.unconfirmed()
    with home.serving() as client:
        [appended] = client.api("GET", "/api/inbox?folder=Archive&q=attic").json["messages"]
        assert (appended["senderEmail"], appended["signatureValid"]) == ("old@z.example", False)
        assert client.api("GET", "/api/gate/whitelist").json["rules"][0]["value"] == "bob@x.example"
