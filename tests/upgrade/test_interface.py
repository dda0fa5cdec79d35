"""All that a release offered by name is still there. Both sides are read as they are installed."""

import shutil
from pathlib import Path

import pytest

from tests.upgrade import interface
from tests.upgrade.releases import TODAY

KINDS = {"command", "verb", "flag", "variable", "setting", "route", "packet", "call", "metric"}


@pytest.fixture(scope="session")
def released(release):
    found = release.describe("interface")
    assert Path(found["packages"]).is_relative_to(release.environment)
    return found


@pytest.fixture(scope="session")
def released_python(released):
    return interface.load_python(released["packages"])


def test_python_names_and_arguments(released_python):
    assert interface.broken_in_python(released_python, interface.load_python(TODAY.source)) == []


def test_verbs_flags_settings_routes_packets_and_metrics(released):
    today = TODAY.describe("interface")
    assert Path(today["packages"]) == TODAY.source
    assert {name.split()[0] for name in released["names"]} == KINDS
    assert interface.broken(released["names"], today["names"]) == []


def test_ansible_variables(release):
    old = interface.role_variables(release.source)
    assert "role mailtoll_postfix main mailtoll_postfix_state = absent" in old
    assert interface.broken(old, interface.role_variables(TODAY.source)) == []


# Each is a file, a text in it, what takes its place, and the complaint that must follow.
REMOVALS = [
    ("policyd/keyring.py", "def forget(", "def erase(", "policyd.keyring.Keyring.forget: public"),
    ("tollkit/files.py", "via", "by", "write_durably: parameter was removed (via)"),
    ("policyd/store/copying.py", "class NotEmptyError", "class Full", "copying.NotEmptyError: pub"),
    ("policyd/store/copying.py", "def copy(", "def clone(", "policyd.store.copying.copy: public"),
    ("policyd/cli/__init__.py", '"restore": "data",', "", "verb mailtoll restore is gone"),
    ("policyd/cli/data.py", '"--password-file"', '"--pw"', "db copy --password-file VALUE is gone"),
    ("policyd/cli/token.py", 'default=""', "required=True", "token new now requires --label"),
    ("policyd/config/processes.py", "dkim_selector:", "selector:", "letters.dkim_selector is gone"),
    ("policyd/web/site.py", '"/api/gateway"', '"/api/about"', "GET /api/gateway is gone"),
    ("pipe_transport/wire/packets.py", '"GATE_CONFIRM"', '"DONE"', "packet GATE_CONFIRM is gone"),
    ("pipe_transport/wire/packets.py", "applied:", "taken:", "WHITELIST_ACK now requires taken"),
    (
        "ansible/roles/mailtoll_postfix/meta/argument_specs.yml",
        "mailtoll_postfix_user:",
        "mailtoll_postfix_account:",
        "main mailtoll_postfix_user is gone",
    ),
]


def test_the_checks_notice_each_kind_of_removal(release, released, released_python, tmp_path):
    """In a copy of the release itself, so that nothing else differs."""
    source = tmp_path / "source"
    shutil.copytree(release.source / "ansible", source / "ansible")
    for name in (*interface.PACKAGES, "mailtoll_sql"):
        shutil.copytree(Path(released["packages"], name), source / name)
    (source / "policyd/sandbox/story.py").unlink()
    for file, old, new, _ in REMOVALS:
        text = (source / file).read_text()
        assert old in text
        (source / file).write_text(text.replace(old, new))

    complaints = [
        *interface.broken_in_python(released_python, interface.load_python(source)),
        *interface.broken(released["names"], release.describe("interface", path=source)["names"]),
        *interface.broken(*map(interface.role_variables, (release.source, source))),
    ]

    wanted = ["policyd.sandbox.story: public object was removed", *(it[3] for it in REMOVALS)]
    assert [it for it in wanted if not any(it in each for each in complaints)] == []
