"""`make test-faults` runs these at full size. SEED picks another storm."""

import os
import sqlite3
from contextlib import closing

import pytest

from policyd.sandbox.story import SETTINGS
from tests.faults.storm import Storm
from tests.support.sandbox import Running

FULL = os.environ.get("FAULTS") == "full"
SEED = int(os.environ.get("SEED", "1"))

pytestmark = pytest.mark.timeout(3600 if FULL else 400)


def weather(storm, messages, kills):
    storm.blow(messages, kills)
    faults = storm.faults()
    print(f"\n{messages} messages, {len(storm.paid)} paid, killed {dict(storm.killed)}: {faults}")
    print(f"Handed back again, after a kill of the signer: {storm.handed_back_again}")
    return faults


def test_nothing_is_lost_on_postgresql(tmp_path, cluster):
    with (
        cluster.database() as url,
        Running.up(tmp_path, f"database.url={url}", *SETTINGS) as sandbox,
    ):
        assert weather(Storm(sandbox, SEED, cluster), *((2000, 200) if FULL else (70, 7))) == {}


@pytest.mark.skipif(not FULL, reason="only in `make test-faults`")
def test_nothing_is_lost_on_sqlite(tmp_path):
    with Running.up(tmp_path, *SETTINGS) as sandbox:
        assert weather(Storm(sandbox, SEED), 2000, 200) == {}


def test_the_check_sees_a_commit_that_is_broken(tmp_path):
    with Running.up(tmp_path) as sandbox:
        with closing(sqlite3.connect(tmp_path / "state/mailtoll.sqlite3")) as database:
            database.executescript("""
                CREATE TRIGGER loses_mail BEFORE INSERT ON deliveries WHEN NEW.reason = 'whitelist'
                BEGIN SELECT RAISE(IGNORE); END;
                CREATE TRIGGER loses_money BEFORE INSERT ON ledger WHEN NEW.kind = 'spent'
                BEGIN SELECT RAISE(IGNORE); END;
            """)
        assert weather(Storm(sandbox, SEED), 15, 0).keys() == {"lost", "ledger"}
