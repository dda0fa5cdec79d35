"""A host's Postfix, installed and started as its admin did, long before mailtoll."""

import os
from contextlib import contextmanager, suppress
from pathlib import Path
from textwrap import dedent

from policyd.sandbox.client import wait_for
from tests.support.sandbox import children, is_alive

LOG = "/var/log/mail.log"

_MAIN_CF = f"""\
compatibility_level = 3.6
myhostname = mx.home.test
mydestination = localhost
mynetworks = 127.0.0.0/8 10.0.0.0/24
inet_protocols = ipv4
relayhost = [192.0.2.25]:2525
alias_maps =
alias_database =
recipient_delimiter = +
smtpd_relay_restrictions = permit_mynetworks permit_sasl_authenticated reject_unauth_destination
maillog_file = {LOG}
mail_spool_directory = /var/mail/
virtual_mailbox_base = /var/mail
virtual_uid_maps = static:5000
virtual_gid_maps = static:5000
smtpd_sasl_type = dovecot
smtpd_sasl_path = private/auth
# Nothing here has reason to slow down, and a retry takes a second.
in_flow_delay = 0
smtpd_error_sleep_time = 0
queue_run_delay = 1s
minimal_backoff_time = 1s
maximal_backoff_time = 1s
transport_retry_time = 1s
# After a reload, an old process can wait for a lock for as long as a new one idles with it.
max_idle = 2s
"""
_MASTER_CF = """\
smtp      inet  n  -  {chroot}  -      -  smtpd
pickup    unix  n  -  {chroot}  60     1  pickup
cleanup   unix  n  -  {chroot}  -      0  cleanup
qmgr      unix  n  -  n  300    1  qmgr
rewrite   unix  -  -  {chroot}  -      -  trivial-rewrite
bounce    unix  -  -  {chroot}  -      0  bounce
defer     unix  -  -  {chroot}  -      0  bounce
trace     unix  -  -  {chroot}  -      0  bounce
verify    unix  -  -  {chroot}  -      1  verify
flush     unix  n  -  {chroot}  1000?  0  flush
proxymap  unix  -  -  n  -      -  proxymap
smtp      unix  -  -  {chroot}  -      -  smtp
relay     unix  -  -  {chroot}  -      -  smtp
showq     unix  n  -  {chroot}  -      -  showq
error     unix  -  -  {chroot}  -      -  error
retry     unix  -  -  {chroot}  -      -  error
discard   unix  -  -  {chroot}  -      -  discard
local     unix  -  n  n  -      -  local
virtual   unix  -  n  n  -      -  virtual
lmtp      unix  -  -  {chroot}  -      -  lmtp
anvil     unix  -  -  {chroot}  -      1  anvil
scache    unix  -  -  {chroot}  -      1  scache
postlog   unix-dgram n - n -    1  postlogd
"""
_DOVECOT = """
    protocols = lmtp
    log_path = /var/log/dovecot.log
    ssl = no
    mail_location = maildir:/var/mail/%n
    mail_fsync = never
    passdb {
      driver = static
      args = password=secret
    }
    userdb {
      driver = static
      args = uid=5000 gid=5000 home=/var/mail/%n allow_all_users=yes
    }
    service auth {
      unix_listener /var/spool/postfix/private/auth {
        user = postfix
      }
    }
    service lmtp {
      unix_listener /var/spool/postfix/private/dovecot-lmtp {
        user = postfix
      }
    }
"""


class Postfix:
    def __init__(self, machine, host):
        self._machine = machine
        machine.file("/var/mail").chmod(0o1777)
        machine.run("useradd", "--no-log-init", "--uid=5000", "--non-unique", "mailboxes")
        for user in host.unix_users.split():
            machine.run("useradd", "--no-log-init", "-m", "--base-dir=/var/spool", user)
        services = _MASTER_CF.format(chroot="y" if host.chroot else "n")
        files = {
            "main.cf": _merged(_MAIN_CF, host.main_cf, key_words=1),
            "master.cf": _merged(services, host.master_cf, key_words=2),
        }
        for name, text in (files | host.files).items():
            machine.write(name if name.startswith("/") else f"/etc/postfix/{name}", text)
        machine.run("sh", "-ec", f"cd /etc/postfix\n{host.commands}\npostfix start")
        if host.dovecot:
            machine.write("/run/dovecot.conf", _DOVECOT)
            machine.run("sh", "-c", "dovecot -c /run/dovecot.conf >/var/log/dovecot.log 2>&1")

    def settings(self):
        return [self._machine.run("postconf", it).splitlines() for it in ("-n", "-M", "-P")]

    def queue(self):
        spool = self._machine.file("/var/spool/postfix")
        queues = ("maildrop", "incoming", "active", "deferred", "hold")
        return [name for it in queues for _, _, names in os.walk(spool / it) for name in names]

    def is_idle(self):
        # A message that moves on during one look can be missed by it.
        return not any(self.queue() for _ in range(5))

    @contextmanager
    def reloading(self):
        """Ends when no process is left that has the old settings."""
        (master,) = (it for it in children(self._machine.pid) if _name(it) == "master")
        old = children(master)
        yield
        wait_for("Postfix to reload", lambda: not any(map(is_alive, old)))


def _merged(usual, own, key_words):
    own = dedent(own).lstrip("\n")
    keys = [line.split()[:key_words] for line in own.splitlines() if line[:1].isalnum()]
    kept = (line for line in usual.splitlines(True) if line.split()[:key_words] not in keys)
    return "".join(kept) + own


def _name(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/comm").read_text().strip()
