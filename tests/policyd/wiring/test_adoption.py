"""Hosts that were wired before there was an --apply."""

import hashlib

import pytest

PASTED_MAIN_CF = """
# mailtoll: add to main.cf
virtual_mailbox_domains = toll.test
transport_maps = inline:{
    toll.test=mailtoll:
    }, inline:{ a.test=smtp: }
virtual_alias_maps = inline:{
    postmaster@toll.test=root@localhost
    abuse@toll.test=root@localhost
    }
# The policy service goes last, so that nobody is charged for mail that another check refuses.
smtpd_recipient_restrictions = reject_non_fqdn_sender, check_policy_service inet:POLICY
smtpd_end_of_data_restrictions = check_policy_service inet:POLICY
smtpd_milters = { inet:MILTER, default_action=tempfail }
non_smtpd_milters = inet:MILTER
message_size_limit = 25100000
mailtoll_destination_recipient_limit = 1
virtual_mailbox_maps =
"""
PIPE = r"""mailtoll  unix  -  n  n  -  -  pipe
  flags=R eol=\r\n null_sender= user=daemon
  argv=/gone/pipe.py /run/signer.sock
  ${queue_id} ${client_address} ${client_helo} ${sasl_username}
  ${sender} ${original_recipient} ${recipient}
"""


def block(lines):
    digest = hashlib.sha256(lines.encode()).hexdigest()[:8]
    head = (
        f"# BEGIN mailtoll {digest}: written by Ansible. Edit the lines outside, and run it again."
    )
    return f"{head}\n{lines}# END mailtoll\n"


@pytest.fixture(autouse=True)
def _piped(host):
    host.configure(gateway={"domains": ["toll.test"]}, domain={})


@pytest.fixture
def ansible(host):
    """Returns the files as they were before the role ran."""
    theirs = "smtpd_milters =\n  inet:127.0.0.1:1\nmessage_size_limit = 5000000\n"
    host.write(theirs)
    before = host.files()
    lines = (
        f"smtpd_milters = inet:127.0.0.1:1, {{ inet:{host.milter}, default_action=tempfail }}\n"
        "transport_maps = inline:{ toll.test=mailtoll: }\n"
        "message_size_limit = 25100000\nenable_long_queue_ids = yes\n"
    )
    aside = "".join(f"#mailtoll# {it}" for it in theirs.splitlines(True))
    host.put(host.main_cf, before[0].decode().replace(theirs, aside) + block(lines))
    host.put(host.master_cf, before[1].decode() + block(PIPE))
    return before


def test_pasted_lines_are_replaced_and_then_undone(host):
    host.write(PASTED_MAIN_CF, f"MX inet n - n - - smtpd\n{PIPE}")

    assert host.mailtoll("postfix-config", "--apply").exit_code == 0

    assert host.findings() == []
    assert host.postconf("-xh", "smtpd_milters").count("inet:") == 1
    assert "user=daemon" in host.postconf("-M", "mailtoll/unix")
    host.run("--undo")
    left = "\n".join(host.settings())
    assert not [it for it in ("toll.test", str(host.policy), str(host.milter)) if it in left]
    assert "transport_maps = inline:{ a.test=smtp: }\n" in left
    assert "smtpd_recipient_restrictions = reject_non_fqdn_sender\n" in left


@pytest.mark.parametrize("observe", [False, True])
def test_the_printed_lines_satisfy_the_doctor_and_can_be_adopted(host, observe):
    host.configure(gateway={"domains": ["home.test"]}, gate={"observe": observe})
    before = host.settings()
    for path in (host.main_cf, host.master_cf):
        host.put(path, path.read_text() + host.mailtoll("postfix-config", path.name).stdout)
    assert host.findings() == []
    assert host.wire().findings() == []
    host.run("--undo")
    assert host.settings() == before


def test_ansibles_block_is_taken_over_with_the_limit_that_it_raised(host, ansible):
    for _ in range(2):
        host.wire()
        assert host.postconf("-xh", "message_size_limit") == "25100000"
    assert b"#mailtoll#" not in host.files()[0]
    assert host.postconf("-h", "smtpd_milters") == "inet:127.0.0.1:1, $mailtoll_milter"
    host.run("--undo")
    assert host.files() == ansible


def test_ansibles_block_can_be_undone_at_once(host, ansible):
    host.run("--undo")
    assert host.files() == ansible


def test_an_edit_inside_ansibles_block_is_not_thrown_away(host, ansible):
    host.postconf("-e", "message_size_limit = 1")
    assert "main.cf, line 22: the block that Ansible wrote" in host.refusal("--apply")


def test_a_lone_line_with_mailtolls_address_is_adopted_with_a_warning(host):
    host.write("smtpd_recipient_restrictions = check_policy_service inet:POLICY")
    assert "line 19) is taken for mailtoll's own" in host.run("--diff")
