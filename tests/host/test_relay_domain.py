"""A border host under stress, behind postscreen. It relays to the server that has the mailboxes."""

from tests.host.declarations import FORGER, OFFICE, SENDMAIL, Case, Host
from tests.host.rule import Rule

ANN, BEN = "ann@home.test", "ben@home.test"


class TestRelayDomain(Rule):
    host = Host(
        gated="home.test brand.test",
        gate={"charge_at": "message", "unpaid": "defer"},
        main_cf="""
            relay_domains = home.test ungated.test
            relay_recipient_maps = hash:/etc/postfix/users
            virtual_alias_domains = brand.test
            virtual_alias_maps = inline:{
                { hello@brand.test = ann@home.test },
                { all@brand.test = ann@home.test, ben@home.test } }
            canonical_maps = inline:{ a.smith@home.test=ann@home.test }
            header_checks = regexp:/etc/postfix/header_checks
            postscreen_access_list = cidr:/etc/postfix/known_clients
            postscreen_cache_map =
            smtpd_hard_error_limit = 1
            smtpd_restriction_classes = lenient
            lenient = permit
            border_checks =
                reject_unauth_destination
                check_sender_access hash:/etc/postfix/senders
                check_recipient_access inline:{ ben@home.test=lenient }
                reject_non_fqdn_sender
        """,
        master_cf="""
            smtp inet n - n - 1 postscreen
            smtpd pass - - n - - smtpd
              -o smtpd_recipient_restrictions=permit_mynetworks,$border_checks
              -o smtpd_end_of_data_restrictions=permit
              -o smtpd_milters=inet:127.0.0.1:8891
            127.0.0.1:10027 inet n - n - - smtpd
              -o receive_override_options=no_header_body_checks,no_address_mappings
        """,
        files={
            "users": """
                ann@home.test     OK
                ben@home.test     OK
                gus@ungated.test  OK
            """,
            "senders": """
                partner.example  OK
                spam.example     REJECT
                bulk.example     FILTER smtp:[127.0.0.1]:10026
                tagged.example   PREPEND X-Sender-Class: tagged
            """,
            "header_checks": """
                /^Subject:/     PREPEND X-Checked: once
                /^X-Suspect:/   FILTER smtp:[127.0.0.1]:10026
                /^X-Virus:/     REJECT
                /^X-Internal:/  IGNORE
            """,
            "known_clients": "0.0.0.0/0 permit",
        },
        commands="postmap users senders",
    )
    cases = (
        Case("a user", ANN, reaches=ANN, lists=ANN),
        Case("a virtual alias domain", "hello@brand.test", reaches=ANN, lists=ANN),
        Case("an alias of two", "all@brand.test", reaches=f"{ANN} {BEN}", lists=f"{ANN} {BEN}"),
        Case("an unknown user", "anne@home.test", reaches=""),
        Case("an unknown alias", "goodbye@brand.test", reaches=""),
        Case("a canonical name", "a.smith@home.test", reaches=ANN, lists=ANN),
        Case("an ungated domain", "gus@ungated.test", reaches="gus@ungated.test"),
        Case("a table says OK to the sender", ANN, ANN, lists=ANN, domain="partner.example"),
        Case("a class permits the recipient", BEN, reaches=BEN, lists=BEN),
        Case("a table says REJECT", ANN, reaches="", domain="spam.example"),
        Case("a table says FILTER", ANN, reaches=ANN, lists=ANN, domain="bulk.example"),
        Case("a table says PREPEND", ANN, reaches=ANN, lists=ANN, domain="tagged.example"),
        Case("a header check says FILTER", ANN, reaches=ANN, lists=ANN, fields="X-Suspect: 1\n"),
        Case("a header check says IGNORE", ANN, reaches=ANN, lists=ANN, fields="X-Internal: 1\n"),
        Case("a header check says REJECT", ANN, reaches="", fields="X-Virus: 1\n"),
        Case("mynetworks", ANN, reaches=ANN, way=OFFICE),
        Case("cron", "hello@brand.test", reaches=ANN, way=SENDMAIL, sender="root@mx.home.test"),
        Case("forged", ANN, reaches=ANN, lists=ANN, way=FORGER),
        Case(
            "two users, of whom one knows the stranger",
            f"{ANN} {BEN}",
            reaches=f"{ANN} {BEN}",
            lists=f"{ANN} {BEN}",
            known_to=ANN,
            at_once=ANN,
            stranger_gets="250",
        ),
        Case(
            "an ungated and a gated recipient",
            f"gus@ungated.test {ANN}",
            reaches=f"{ANN} gus@ungated.test",
            lists=ANN,
            at_once="gus@ungated.test",
            stranger_gets="250",
        ),
    )
