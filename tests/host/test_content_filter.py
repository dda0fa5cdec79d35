"""A filter like amavisd-new, told the client by XFORWARD. Aliases are expanded after it."""

from tests.host.declarations import FORGER, FORWARDER, SENDMAIL, SUBMISSION, Case, Host
from tests.host.rule import Rule

ANN, BEN = "ann@home.test", "ben@home.test"


class TestContentFilter(Rule):
    host = Host(
        gated="home.test",
        gate={"charge_at": "message", "unpaid": "hold"},
        postgresql=True,
        dovecot=True,
        main_cf="""
            virtual_mailbox_domains = home.test, ungated.test
            virtual_mailbox_maps = texthash:/etc/postfix/users
            virtual_alias_maps = regexp:/etc/postfix/virtual
            recipient_bcc_maps = inline:{ ben@home.test=assistant@home.test }
            transport_maps = inline:{ dan@home.test=redirect: }
            content_filter = scan:[127.0.0.1]:10024
            receive_override_options = no_address_mappings
            milter_protocol = 2
            smtpd_milters = inet:127.0.0.1:8891
        """,
        master_cf="""
            587 inet n - n - - smtpd
              -o smtpd_sasl_auth_enable=yes
              -o { smtpd_recipient_restrictions = permit_sasl_authenticated, reject }
            scan unix - - n - 4 smtp
              -o smtp_send_xforward_command=yes
              -o disable_mime_output_conversion=yes
            127.0.0.1:10025 inet n - n - - smtpd
              -o content_filter=
              -o receive_override_options=no_unknown_recipient_checks,no_milters
              -o smtpd_recipient_restrictions=permit_mynetworks,reject
              -o smtpd_authorized_xforward_hosts=127.0.0.0/8
            redirect unix - n n - - pipe flags=D user=mailboxes
              argv=/usr/sbin/sendmail -i -f ${sender} ann@home.test
        """,
        files={
            "users": """
                ann@home.test        ann/
                ben@home.test        ben/
                cat@home.test        cat/
                dan@home.test        dan/
                assistant@home.test  assistant/
                gus@ungated.test     gus/
            """,
            "virtual": r"""
                /^(sales|offers)@home\.test$/  ann@home.test
                /^(.+)\.smith@home\.test$/     $1@home.test
                /^team@home\.test$/            ann@home.test, cat@home.test
                /^board@home\.test$/           ann@home.test, chair@elsewhere.example
                /^abuse@home\.test$/           ann@home.test
            """,
        },
    )
    cases = (
        Case("a user", ANN, reaches="ann", lists=ANN),
        Case("an unknown user", "anne@home.test", reaches=""),
        Case("an alias", "offers@home.test", reaches="ann", lists=ANN),
        Case("an alias by substitution", "ann.smith@home.test", reaches="ann", lists=ANN),
        Case("a user with a bcc", BEN, reaches="assistant ben", lists=BEN),
        Case("a redirect after delivery", "dan@home.test", reaches="ann", lists="dan@home.test"),
        Case("abuse", "abuse@home.test", reaches="ann"),
        Case("an ungated domain", "gus@ungated.test", reaches="gus"),
        Case("cron", ANN, reaches="ann", way=SENDMAIL, sender="root@mx.home.test"),
        Case("submission", "sales@home.test", reaches="ann", way=SUBMISSION, sender=BEN),
        Case("forged", ANN, reaches="ann", lists=ANN, way=FORGER),
        Case("proved by its signature alone", ANN, "ann", lists=ANN, way=FORWARDER, signed=True),
        Case("two users", f"{ANN} cat@home.test", "ann cat", lists=f"{ANN} cat@home.test"),
        Case(
            "an alias of two, of whom one knows the stranger",
            "team@home.test",
            reaches="ann cat",
            lists=f"{ANN} cat@home.test",
            known_to=ANN,
            at_once="ann",
        ),
        Case(
            "a gated and an ungated recipient",
            f"{ANN} gus@ungated.test",
            reaches="ann gus",
            lists=ANN,
            at_once="gus",
        ),
        Case(
            "an alias that also leads outside, of a user who knows the sender",
            "board@home.test",
            reaches="ann chair@elsewhere.example",
            known_to=ANN,
        ),
    )
