"""The commonest host: virtual users in hash tables, with aliases, forwards and an archive."""

from tests.host.declarations import (
    BACKUP_MX,
    FORGER,
    FORGER_BY_BACKUP_MX,
    FORWARDER,
    LOGIN_ON_PORT_25,
    OFFICE,
    SENDMAIL,
    SUBMISSION,
    Case,
    Host,
)
from tests.host.rule import Rule

ANN, BEN, CAT, FAY = "ann@home.test", "ben@home.test", "cat@home.test", "fay@shop.test"


class TestVirtualUsers(Rule):
    host = Host(
        gated="home.test shop.test",
        gate={
            "charge_at": "message",
            "unpaid": "defer",
            "max_message_size": "100kB",
            "backup_mx": ["backup.home.test"],
            "trusted_forwarders": ["192.0.2.3"],
        },
        chroot=True,
        dovecot=True,
        archive="archive",
        main_cf="""
            virtual_mailbox_domains = home.test shop.test ungated.test
            virtual_mailbox_maps = hash:/etc/postfix/users
            virtual_alias_maps = hash:/etc/postfix/virtual
            recipient_canonical_maps = regexp:/etc/postfix/srs
            recipient_canonical_classes = envelope_recipient
            always_bcc = archive@home.test
            message_size_limit = 300000
            smtpd_sasl_auth_enable = yes
            smtpd_milters = inet:127.0.0.1:8891
            non_smtpd_milters = $smtpd_milters
            smtpd_recipient_restrictions =
                permit_mynetworks,
                permit_sasl_authenticated,
            # reject_unknown_client_hostname,
                reject_unauth_destination,
                check_sender_access inline:{ spam.example=REJECT }
            smtpd_data_restrictions = check_sender_access inline:{ late.example=REJECT }
        """,
        master_cf="""
            submission inet n - y - - smtpd
              -o syslog_name=postfix/submission
              -o smtpd_client_restrictions=permit_sasl_authenticated,reject
        """,
        files={
            "users": """
                ann@home.test      ann/
                ben@home.test      ben/
                cat@home.test      cat/
                archive@home.test  archive/
                fay@shop.test      fay/
                gus@ungated.test   gus/
            """,
            "virtual": """
                sales@home.test       ann@home.test
                offers@home.test      sales@home.test
                team@home.test        ann@home.test, ben@home.test
                postmaster@home.test  ben@home.test
                moved@home.test       moved@elsewhere.example
                cat@home.test         cat@home.test, cat@elsewhere.example
                help@ungated.test     ann@home.test
                fay@shop.test         fay@shop.test
                @shop.test            ben@home.test
            """,
            "srs": r"/^SRS0=[^=]+=[^=]+=([^=]+)=(.+)@home\.test$/ $2@$1",
        },
        commands="postmap users virtual",
    )
    cases = (
        Case("a user", ANN, reaches="ann", lists=ANN),
        Case("an extension", "ann+shop@home.test", reaches="ann", lists=ANN),
        Case("capitals", "Ann@HOME.test", reaches="ann", lists=ANN),
        Case("an unknown user", "anne@home.test", reaches=""),
        Case("a user and a typo", f"{ANN} anne@home.test", reaches="ann", lists=ANN),
        Case("an alias", "sales@home.test", reaches="ann", lists=ANN),
        Case("an alias of an alias", "offers@home.test", reaches="ann", lists=ANN),
        Case("an alias of two", "team@home.test", reaches="ann ben", lists=f"{ANN} {BEN}"),
        Case("postmaster", "postmaster@home.test", reaches="ben"),
        Case("a forward", "moved@home.test", "moved@elsewhere.example", lists="moved@home.test"),
        Case("a copy and a forward", CAT, reaches="cat cat@elsewhere.example", lists=CAT),
        Case("a catch-all", "anything@shop.test", reaches="ben", lists=BEN),
        Case("a user beside the catch-all", FAY, reaches="fay", lists=FAY),
        Case("an ungated domain", "gus@ungated.test", reaches="gus"),
        Case("an ungated alias of a gated user", "help@ungated.test", reaches="ann"),
        Case("the null sender", ANN, reaches="ann", lists=ANN, envelope_sender="", signed=True),
        Case("relaying", "someone@elsewhere.example", reaches=""),
        Case("cron", ANN, reaches="ann", way=SENDMAIL, sender="root@mx.home.test"),
        Case("a redirect", BEN, reaches="ben", way=SENDMAIL, fields=f"Delivered-To: {ANN}\n"),
        Case("submission", BEN, reaches="ben", way=SUBMISSION, sender=ANN),
        Case("mail out", "x@elsewhere.example", "x@elsewhere.example", way=SUBMISSION, sender=ANN),
        Case("a login on port 25", BEN, reaches="ben", way=LOGIN_ON_PORT_25, sender=ANN),
        Case("mynetworks", ANN, reaches="ann", way=OFFICE),
        Case("the admin refuses at RCPT", ANN, reaches="", domain="spam.example"),
        Case("the admin refuses at DATA", ANN, reaches="", domain="late.example"),
        Case("over the gate's limit", ANN, "ann", lists=ANN, size=200_000, stranger_gets="552"),
        Case("the same, ungated", "gus@ungated.test", reaches="gus", size=200_000),
        Case("over Postfix's limit", ANN, reaches="", size=400_000),
        Case("forged", ANN, reaches="ann", lists=ANN, way=FORGER),
        Case("forged, ungated", "gus@ungated.test", reaches="gus", way=FORGER),
        Case("the backup MX", ANN, reaches="ann", lists=ANN, way=BACKUP_MX),
        Case("forged, by the backup MX", ANN, reaches="ann", lists=ANN, way=FORGER_BY_BACKUP_MX),
        Case("a forwarder", ANN, reaches="ann", lists=ANN, way=FORWARDER),
        Case(
            "a bounce to an SRS address",
            "SRS0=HHH=TT=first.example=bob@home.test",
            reaches="bob@first.example",
            envelope_sender="",
        ),
    )
