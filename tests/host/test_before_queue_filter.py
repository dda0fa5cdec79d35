"""A filter that sits in the SMTP session, where no milter of the first smtpd sees the message."""

from tests.host.declarations import FORGER, OFFICE, SENDMAIL, Case, Host
from tests.host.rule import Rule

ANN, BEN = "ann@home.test", "ben@home.test"


class TestBeforeQueueFilter(Rule):
    host = Host(
        gated="home.test",
        gate={"charge_at": "rcpt", "unpaid": "reject"},
        postgresql=True,
        main_cf="""
            virtual_mailbox_domains = home.test
            virtual_mailbox_maps = inline:{ ann@home.test=ann/, ben@home.test=ben/ }
            virtual_alias_maps = inline:{ sales@home.test=ann@home.test }
            smtpd_delay_reject = no
            smtpd_helo_required = yes
        """,
        master_cf="""
            smtp inet n - n - 20 smtpd -o smtpd_proxy_filter=127.0.0.1:10024
            127.0.0.1:10025 inet n - n - - smtpd
              -o smtpd_authorized_xforward_hosts=127.0.0.0/8
              -o smtpd_recipient_restrictions=permit_mynetworks,reject
              -o receive_override_options=no_unknown_recipient_checks
        """,
    )
    cases = (
        Case("a user", ANN, reaches="ann", lists=ANN),
        Case("an alias", "sales@home.test", reaches="ann", lists=ANN),
        Case("an unknown user", "anne@home.test", reaches=""),
        Case("two users", f"{ANN} {BEN}", reaches="ann ben", lists=f"{ANN} {BEN}"),
        Case("mynetworks", ANN, reaches="ann", way=OFFICE),
        Case("cron", ANN, reaches="ann", way=SENDMAIL, sender="root@mx.home.test"),
        Case("forged", ANN, reaches="ann", lists=ANN, way=FORGER),
    )
