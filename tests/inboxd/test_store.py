import mailbox
import sqlite3
from contextlib import closing

import pytest

from tests.support.mail import compose
from tollkit.problems import Problem

MESSAGE = compose("bob@x.example")


def test_a_resend_is_stored_once_whatever_became_of_the_first(home):
    packet = home.packet(MESSAGE)
    assert [home.store.receive(packet, MESSAGE) for _ in range(2)] == ["pending", "pending"]
    assert home.files() == [".Gate/new"]
    home.store.remove("gate", packet.id, reject=True)
    assert home.open_store().receive(packet, MESSAGE) == "rejected"
    assert home.files() == []


def test_mail_readers_see_an_ordinary_maildir(home):
    home.receive(MESSAGE, "main")
    home.receive()
    maildir = mailbox.Maildir(home.maildir, create=False)
    assert [message["Subject"] for message in maildir] == ["Hello"]
    assert len(maildir.get_folder("Gate")) == 1


def test_a_file_is_found_after_a_mail_reader_has_flagged_it(home):
    message_id = home.receive(MESSAGE)
    [path] = home.maildir.glob(".Gate/new/*")
    path.rename(path.parent.with_name("cur") / f"{path.name}:2,FRS")
    home.store.accept(message_id)
    assert home.files() == ["cur"]
    assert home.store.content(home.store.find(message_id)) == MESSAGE


def test_a_move_that_was_cut_short_is_finished_at_the_next_start(home):
    message_id = home.receive()
    away = (home.maildir / "new").rename(home.maildir / "away")
    with pytest.raises(FileNotFoundError):
        home.store.accept(message_id)
    away.rmdir()

    assert home.open_store().unconfirmed() == [(message_id, "accepted")]
    assert home.files() == ["new"]


def test_a_late_confirmation_of_pending_does_not_cover_a_decision(home):
    message_id = home.receive()
    home.store.accept(message_id)
    home.store.confirm(message_id, "pending")
    assert home.store.unconfirmed() == [(message_id, "accepted")]
    home.store.confirm(message_id, "accepted")
    assert home.store.unconfirmed() == []


def test_a_newer_index_is_refused(home, tmp_path):
    with closing(sqlite3.connect(tmp_path / "index")) as connection:
        connection.execute("PRAGMA user_version = 999")
    with pytest.raises(Problem, match="from a newer mailtoll"):
        home.open_store()
