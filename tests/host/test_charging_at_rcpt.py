"""Tables in a database, and a filter that hides the client and gets aliases already expanded."""

from tests.host.declarations import FORGER, OFFICE, SENDMAIL, SUBMISSION, Case, Host
from tests.host.rule import Rule

ANN, BEN = "ann@home.test", "ben@home.test"


class TestChargingAtRcpt(Rule):
    host = Host(
        gated="home.test shop.test",
        gate={"charge_at": "rcpt", "unpaid": "defer"},
        chroot=True,
        dovecot=True,
        archive="archive",
        main_cf="""
            database = socketmap:inet:127.0.0.1:8892
            virtual_mailbox_domains = ${database}:domains
            virtual_mailbox_maps = ${database}:users
            virtual_alias_maps = proxy:${database}:aliases inline:{ @shop.test=ben@home.test }
            virtual_transport = lmtp:unix:private/dovecot-lmtp
            always_bcc = archive@home.test
            content_filter = scan:[127.0.0.1]:10024
            smtpd_sender_restrictions = check_sender_access inline:{ spam.example=REJECT }
        """,
        master_cf="""
            submission inet n - y - - smtpd -o smtpd_sasl_auth_enable=yes
              -o smtpd_relay_restrictions=permit_sasl_authenticated,reject
            scan unix - - y - 4 smtp
            localhost:10025 inet n - y - - smtpd
              -o content_filter=
              -o receive_override_options=no_address_mappings
        """,
        files={
            "served/domains": """
                home.test     yes
                shop.test     yes
                ungated.test  yes
            """,
            "served/users": """
                ann@home.test      yes
                ben@home.test      yes
                archive@home.test  yes
                gus@ungated.test   yes
            """,
            "served/aliases": """
                sales@home.test  ann@home.test
                team@home.test   ann@home.test, ben@home.test
                moved@home.test  moved@elsewhere.example
            """,
        },
    )
    cases = (
        Case("a user", ANN, reaches="ann", lists=ANN),
        Case("an unknown user", "anne@home.test", reaches=""),
        Case("an alias", "sales@home.test", reaches="ann", lists=ANN),
        Case("an extension, which a socketmap does not know", "ann+shop@home.test", reaches=""),
        Case("an alias of two", "team@home.test", reaches="ann ben", lists=f"{ANN} {BEN}"),
        Case("the same, if one knows the sender", "team@home.test", "ann ben", known_to=ANN),
        Case("a forward", "moved@home.test", "moved@elsewhere.example", lists="moved@home.test"),
        Case("a catch-all", "anything@shop.test", reaches="ben", lists=BEN),
        Case("postmaster, by the catch-all", "postmaster@shop.test", reaches="ben"),
        Case("an ungated domain", "gus@ungated.test", reaches="gus"),
        Case("cron", ANN, reaches="ann", way=SENDMAIL, sender="root@mx.home.test"),
        Case("submission", BEN, reaches="ben", way=SUBMISSION, sender=ANN),
        Case("mynetworks", ANN, reaches="ann", way=OFFICE),
        Case("the admin refuses", ANN, reaches="", domain="spam.example"),
        Case("forged", ANN, reaches="ann", lists=ANN, way=FORGER),
    )
