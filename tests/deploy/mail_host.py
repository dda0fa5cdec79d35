"""A mail host as admins build it from Debian's packages, before it has heard of mailtoll.

Postfix passes mail through OpenDKIM and amavisd-new to Dovecot, and forwards it with postsrsd.
"""

from hosts import Host, wait_for

PACKAGES = "postfix amavisd-new postsrsd dovecot-lmtpd dovecot-sieve opendkim postgresql pgbouncer"

_APPENDED = {
    "/etc/postfix/main.cf": """
virtual_mailbox_domains = example.org
virtual_mailbox_maps = hash:/etc/postfix/users
virtual_alias_maps = hash:/etc/postfix/virtual
virtual_transport = lmtp:unix:private/dovecot-lmtp
content_filter = amavis:[127.0.0.1]:10024
receive_override_options = no_address_mappings
smtpd_milters = inet:127.0.0.1:8891
non_smtpd_milters = $smtpd_milters
sender_canonical_maps = tcp:127.0.0.1:10001
sender_canonical_classes = envelope_sender
recipient_canonical_maps = tcp:127.0.0.1:10002
recipient_canonical_classes = envelope_recipient, header_recipient
""",
    "/etc/postfix/master.cf": """
amavis unix - - y - 2 smtp
  -o smtp_send_xforward_command=yes
  -o smtp_tls_security_level=none
127.0.0.1:10025 inet n - y - - smtpd
  -o content_filter=
  -o smtpd_client_restrictions=permit_mynetworks,reject
  -o smtpd_recipient_restrictions=permit_mynetworks,reject
  -o smtpd_end_of_data_restrictions=
  -o smtpd_authorized_xforward_hosts=127.0.0.0/8
  -o receive_override_options=no_header_body_checks,no_unknown_recipient_checks,no_milters
""",
    "/etc/postfix/users": """
ann@example.org  yes
ben@example.org  yes
cat@example.org  yes
""",
    "/etc/postfix/virtual": """
team@example.org        ann@example.org, ben@example.org
moved@example.org       moved@elsewhere.example
postmaster@example.org  ben@example.org
""",
    "/etc/amavis/conf.d/60-local": """
$myhostname = 'mx.example.org';
@local_domains_acl = ('.example.org');
1;
""",
    "/etc/default/postsrsd": "SRS_DOMAIN=example.org\n",
    "/etc/opendkim.conf": "Mode v\nAlwaysAddARHeader yes\nSocket inet:8891@127.0.0.1\n",
    "/etc/dovecot/local.conf": """
mail_location = maildir:~/Maildir
passdb {
  driver = static
  args = nopassword=y
}
userdb {
  driver = static
  args = uid=vmail gid=vmail home=/srv/mail/%n
}
service lmtp {
  unix_listener /var/spool/postfix/private/dovecot-lmtp {
    user = postfix
  }
}
protocol lmtp {
  mail_plugins = sieve
}
""",
    "/srv/mail/ann/.dovecot.sieve": """
require ["fileinto", "mailbox"];
if header :is "X-Mailtoll-Class" "paid" { fileinto :create "Paid"; }
""",
    "/srv/mail/cat/.dovecot.sieve": """
require "copy";
redirect :copy "ben@example.org";
""",
    "/etc/pgbouncer/pgbouncer.ini": """
[databases]
mailtoll = host=127.0.0.1
[pgbouncer]
listen_addr = 127.0.0.1
auth_type = md5
auth_file = /etc/pgbouncer/userlist.txt
pool_mode = transaction
default_pool_size = 3
""",
}


def install(host: Host, packages: str) -> None:
    host.run(
        "echo postfix postfix/main_mailer_type select Internet Site | debconf-set-selections && "
        "apt-get update && DEBIAN_FRONTEND=noninteractive "
        f"apt-get install --yes --no-install-recommends {packages}"
    )


def arrange(host: Host, database_password: str) -> None:
    host.run(
        "sed -i '/^Socket/d; /^TrustAnchorFile/d' /etc/opendkim.conf && "
        "rm /etc/pgbouncer/pgbouncer.ini && "
        "sed -i '/auth-system/d' /etc/dovecot/conf.d/10-auth.conf && useradd vmail"
    )
    login = {"/etc/pgbouncer/userlist.txt": f'"mailtoll" "{database_password}"\n'}
    for path, text in (_APPENDED | login).items():
        host.file(path).parent.mkdir(parents=True, exist_ok=True)
        with host.file(path).open("a") as file:
            file.write(text)
    host.run("chown -R vmail: /srv/mail && postmap /etc/postfix/users /etc/postfix/virtual")
    host.run("systemctl restart amavis postsrsd opendkim dovecot pgbouncer postfix@-")
    for port in (25, 6432, 8891, 10001, 10024):
        wait_for(f"port {port}", lambda port=port: host.run(f"ss -Hlt sport = :{port}"))


def prepare_postfix(host: Host, address: str, lines: str = "") -> None:
    host.run(
        f"postconf -e inet_interfaces={address} inet_protocols=ipv4 smtp_bind_address=127.0.0.1 "
        "mynetworks=127.0.0.0/24 relayhost=[127.0.0.1]:2525"
    )
    with host.file("/etc/postfix/main.cf").open("a") as main_cf:
        main_cf.write(lines)
    host.run("systemctl try-restart postfix@-")


def start_database(host: Host, password: str) -> None:
    host.run("systemctl start postgresql")
    wait_for("PostgreSQL", lambda: host.succeeds("pg_isready"))
    host.run(
        f"runuser -u postgres -- psql -c \"CREATE USER mailtoll PASSWORD '{password}'\" "
        "-c 'CREATE DATABASE mailtoll OWNER mailtoll'"
    )
