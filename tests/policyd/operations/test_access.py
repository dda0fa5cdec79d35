"""Root tries things as another user."""

import os
import shutil
import socket

import pytest

from policyd.operations.doctor.access import User, acting_as, may_use, run_as, user_of
from tollkit.problems import Problem


@pytest.fixture
def secret(sockets):
    """Open to the group daemon alone."""
    sockets.chmod(0o755)
    (path := sockets / "secret").write_text("words")
    shutil.chown(path, "root", "daemon")
    path.chmod(0o640)
    return path


def test_a_check_has_that_users_rights_and_root_gets_its_own_back(secret):
    before = os.getresuid(), os.getresgid(), os.getgroups()
    with acting_as(User.named("daemon")):
        assert secret.read_text() == "words"
    with pytest.raises(PermissionError), acting_as(User.named("nobody")):
        secret.read_text()
    assert (os.getresuid(), os.getresgid(), os.getgroups()) == before
    assert [may_use(it, secret, os.R_OK) for it in ("daemon", "nobody", "?")] == [
        True,
        False,
        False,
    ]


def test_a_command_has_that_users_rights(secret):
    assert run_as(User.named("daemon"), ["cat", secret]).stdout == "words"
    assert run_as(User.named("nobody"), ["cat", secret]).returncode == 1
    with pytest.raises(Problem, match="sleep did not finish"):
        run_as(User.named("nobody"), ["sleep", "60"], seconds=0.1)


def test_a_running_process_is_known_by_its_socket_and_a_stopped_one_by_its_files(gateway):
    config, running = gateway.config, User.numbered(4321, 4322, [4323])
    shutil.chown(config.paths.state, "daemon")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(config.health_socket("policy")))
        with acting_as(running):
            listener.listen()
        assert user_of(config, "policy") == running
    assert user_of(config, "policy") == User.named("daemon")
