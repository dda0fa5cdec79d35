"""What root does with sudo leaves a gateway that its own user can run."""

import re

import pytest

from policyd.roles import ROLES
from tests.support.fresh_host import FreshHost
from tests.support.sandbox import run

ADDUSER = "adduser --quiet --system --group mailtoll"
INIT = "mailtoll init --domain mail.test --route postfix --observe"
TREES = "/etc/mailtoll /var/lib/mailtoll"


@pytest.fixture
def host(tmp_path):
    with FreshHost.running(tmp_path) as running:
        yield running


def keep_to_loopback(host):
    config = host.path("/etc/mailtoll/mailtoll.toml")
    text, count = re.subn(r"#bootstrap = .*", 'bootstrap = ["127.0.0.1:9"]', config.read_text())
    assert count == 1
    config.write_text(text)


def modes(host, trees=TREES):
    lines = host.run(f"find {trees} -printf '%p %u:%g %m\\n'").splitlines()
    return dict(re.sub(r"[0-9a-f]{64}", "KEY", it).split(" ", 1) for it in lines)


def not_for_the_service(host):
    return [path for path, it in modes(host).items() if not it.startswith("mailtoll:mailtoll ")]


def test_a_fresh_host_is_set_up_rotated_and_restored_by_root_and_served_by_its_user(host):
    assert "for the user mailtoll" in host.run(f"{ADDUSER}; {INIT}")
    assert not_for_the_service(host) == ["/etc/mailtoll", "/etc/mailtoll/mailtoll.toml"]
    keep_to_loopback(host)
    host.run("mailtoll key rotate; chown root:mailtoll /etc/mailtoll/*.toml")
    host.run("chmod 640 /etc/mailtoll/*.toml; mailtoll backup /run/backup")
    before = modes(host)
    assert before["/etc/mailtoll/keys/retired/KEY.key"] == "mailtoll:mailtoll 600"
    assert modes(host, "/run/backup") == {"/run/backup": "root:root 600"}

    host.run(f"rm -r {TREES}; mailtoll restore /run/backup")

    assert modes(host) == before
    # A command of root's is the first to open the database, and has it open still.
    opened = 'import sqlite3, os; it = sqlite3.connect("/var/lib/mailtoll/mailtoll.sqlite3")'
    host.run(f"python -c '{opened}; it.execute(\"SELECT * FROM holds\"); os._exit(0)'")
    assert modes(host)["/var/lib/mailtoll/mailtoll.sqlite3-shm"] == "mailtoll:mailtoll 600"
    with host.serving({"": "mailtoll"}):
        assert "signer.sock" in host.run("ls /var/lib/mailtoll/run", "mailtoll")


def test_init_mends_what_root_made_before_the_user_existed(host):
    assert "there is no user mailtoll" in host.run(INIT)
    host.run(f"{ADDUSER}; cd /var/lib; touch linked twice")
    host.run("cd /var/lib/mailtoll/run; ln -s ../../linked web.bell; ln ../../twice signer.bell")
    assert "Warning" not in host.run("mailtoll init")
    assert not_for_the_service(host) == [
        "/etc/mailtoll",
        "/etc/mailtoll/mailtoll.toml",
        "/var/lib/mailtoll/run/signer.bell",
    ]
    assert modes(host, "/var/lib/linked") == {"/var/lib/linked": "root:root 600"}


def test_with_a_user_for_each_process_only_the_signer_can_read_what_opens_mail(host):
    host.run("groupadd --system mailtoll")
    for role in ROLES:
        host.run(f"useradd --system --gid mailtoll mailtoll-{role}")
    host.run(
        "install -d -g mailtoll -m 750 /etc/mailtoll;"
        "install -d -o mailtoll-signer -g mailtoll -m 2750 /etc/mailtoll/keys;"
        "install -d -g mailtoll -m 2770 /var/lib/mailtoll;"
        f"{INIT}"
    )
    keep_to_loopback(host)
    host.run("mailtoll backup /run/backup; mailtoll key rotate")
    before = modes(host)
    assert {
        "/etc/mailtoll/keys/gateway.key": "mailtoll-signer:mailtoll 600",
        "/etc/mailtoll/keys/retired/KEY.key": "mailtoll-signer:mailtoll 600",
        "/etc/mailtoll/keys/secret.key": "mailtoll-signer:mailtoll 640",
        "/var/lib/mailtoll/mailtoll.sqlite3": "root:mailtoll 660",
    }.items() <= before.items()

    host.run("rm -r /var/lib/mailtoll /etc/mailtoll/keys/secret.key")
    host.run("mailtoll restore --force /run/backup")

    assert modes(host) == before
    with host.serving({role: f"mailtoll-{role}" for role in ROLES}):
        assert "signer.sock" in host.run("ls /var/lib/mailtoll/run", "mailtoll-web")


def test_elsewhere_root_keeps_its_files_unless_it_names_a_user(host):
    here = "mailtoll --config /run/toll/mailtoll.toml init --domain mail.test"
    assert "user" not in host.run(f"{ADDUSER}; {here}")
    assert {it.split()[0] for it in modes(host, "/run/toll").values()} == {"root:root"}

    said = host.run(f"touch /run/toll/state/run/other.pid; {here} --user mailtoll")

    assert "/run/toll/state/run holds other files, so it stays root's" in said
    found = modes(host, "/run/toll")
    assert found["/run/toll/state/mailtoll.sqlite3"] == "mailtoll:mailtoll 600"
    assert found["/run/toll/state/run"] == "root:root 755"


def test_an_unknown_user_is_refused_before_anything_is_written(tmp_path):
    config = tmp_path / "mailtoll.toml"
    done = run("mailtoll", "--config", config, "init", "--domain=mail.test", "--user=no-such")
    assert "there is no user no-such" in done.stderr
    assert list(tmp_path.iterdir()) == []
