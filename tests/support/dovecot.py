"""A private Dovecot, with IMAP and LMTP on loopback. Every user's password is "secret"."""

import grp
import pwd
import shutil
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from policyd.sandbox.client import wait_for
from tests.support.sandbox import started
from tests.support.servers import free_endpoint, short_directory
from tollkit.endpoints import Tcp, is_answering

_CONFIG = """
base_dir = {home}/run
state_dir = {home}/state
log_path = {home}/log
protocols = imap lmtp
listen = 127.0.0.1
ssl = no
hostname = store.test
postmaster_address = postmaster@store.test
recipient_delimiter = +
first_valid_uid = 1
mail_location = maildir:~/Maildir
passdb {{
  driver = passwd-file
  args = {home}/users
}}
userdb {{
  driver = passwd-file
  args = {home}/users
}}
service imap-login {{
  chroot =
  inet_listener imap {{
    port = {imap}
  }}
}}
service lmtp {{
  inet_listener lmtp {{
    port = {lmtp}
  }}
}}
"""


@dataclass
class Dovecot:
    """Dovecot opens no mail as root, so each user's files belong to `nobody`."""

    home: Path
    imap: Tcp
    lmtp: Tcp

    @classmethod
    @contextmanager
    def running(cls, *users):
        with short_directory() as home:
            server, owner = cls(home, free_endpoint(), free_endpoint()), pwd.getpwnam("nobody")
            for user in users:
                (home / user).mkdir()
                shutil.chown(home / user, owner.pw_name, grp.getgrgid(owner.pw_gid).gr_name)
            lines = (
                f"{it}:{{PLAIN}}secret:{owner.pw_uid}:{owner.pw_gid}::{home / it}\n" for it in users
            )
            (home / "users").write_text("".join(lines))
            config = home / "dovecot.conf"
            config.write_text(
                _CONFIG.format(home=home, imap=server.imap.port, lmtp=server.lmtp.port)
            )
            with started("/usr/sbin/dovecot", "-F", "-c", config, log=home / "output"):
                wait_for("Dovecot", lambda: is_answering(server.imap) and is_answering(server.lmtp))
                yield server

    def maildir(self, user):
        return self.home / user / "Maildir"
