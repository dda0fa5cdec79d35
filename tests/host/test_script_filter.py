"""A filter that is a shell script, set in master.cf, which hands mail back by sendmail(1)."""

from tests.host.declarations import FORGER, SENDMAIL, Case, Host
from tests.host.rule import Rule

ANN, BEN = "ann@home.test", "ben@home.test"


class TestScriptFilter(Rule):
    host = Host(
        gated="home.test",
        gate={"charge_at": "message", "unpaid": "defer"},
        main_cf="""
            virtual_mailbox_domains = home.test old.test
            virtual_mailbox_maps = inline:{ ann@home.test=ann/, ben@home.test=ben/ }
            virtual_alias_maps = inline:{ sales@home.test=ann@home.test, lost@home.test=x@old.test }
            relocated_maps = inline:{ left@home.test=left@elsewhere.example }
            sender_bcc_maps = inline:{ @watched.example=ben@home.test }
            sender_canonical_maps = inline:{ @renamed.example=@new.example }
            recipient_delimiter = +-
            enable_long_queue_ids = no
        """,
        master_cf="""
            smtp inet n - n - - smtpd -o content_filter=script:dummy
              -o receive_override_options=no_address_mappings
            script unix - n n - 4 pipe flags=Rq user=mailboxes null_sender=
              argv=/etc/postfix/filter -f ${sender} -- ${recipient}
        """,
        files={
            "filter": """
                #!/bin/sh
                { echo "X-Filtered: script"; cat; } | /usr/sbin/sendmail -G -i "$@"
            """
        },
    )
    cases = (
        Case("a user", ANN, reaches="ann", lists=ANN),
        Case("the second delimiter", "ben-shop@home.test", reaches="ben", lists=BEN),
        Case("an alias", "sales@home.test", reaches="ann", lists=ANN),
        Case("a user and her alias", f"{ANN} sales@home.test", reaches="ann ann", lists=ANN),
        Case("a relocated user", "left@home.test", reaches=""),
        Case("a sender with a bcc", ANN, reaches="ann ben", lists=ANN, domain="watched.example"),
        Case("a sender who is renamed", ANN, reaches="ann", lists=ANN, domain="renamed.example"),
        Case(
            "a broken alias",
            "lost@home.test",
            "someone@b.example",
            "lost@home.test",
            domain="b.example",
        ),
        Case("cron", ANN, reaches="ann", way=SENDMAIL, sender="root@mx.home.test"),
        Case("forged", ANN, reaches="ann", lists=ANN, way=FORGER),
    )
