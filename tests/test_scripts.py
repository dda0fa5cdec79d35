import subprocess
from pathlib import Path

LOOPBACK_ONLY = Path(__file__).parent.parent / "scripts/loopback-only"


def test_loopback_only_shows_one_interface():
    shown = subprocess.check_output([LOOPBACK_ONLY, "ip", "-brief", "link", "show", "up"])
    assert [line.split()[0] for line in shown.splitlines()] == [b"lo"]


def test_loopback_only_runs_nothing_without_its_namespace(tmp_path):
    as_in_a_container = ["setpriv", "--bounding-set=-sys_admin", "--inh-caps=-sys_admin"]
    done = subprocess.run(
        [*as_in_a_container, LOOPBACK_ONLY, "touch", tmp_path / "ran"],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1
    assert "cannot make a network namespace" in done.stderr
    assert "Operation not permitted" in done.stderr
    assert not (tmp_path / "ran").exists()
