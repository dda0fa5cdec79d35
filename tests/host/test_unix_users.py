"""An old host of Unix accounts, delivered by local(8), which expands aliases after the queue."""

from tests.host.declarations import FORGER, SENDMAIL, Case, Host
from tests.host.rule import Rule

ANN, BEN, CAT = "ann@home.test", "ben@home.test", "cat@home.test"


class TestUnixUsers(Rule):
    host = Host(
        gated="home.test",
        gate={"charge_at": "message", "unpaid": "reject"},
        settings={"passes": {"tokens": False}},  # as the doctor advises where + is no delimiter
        unix_users="ann ben cat dan",
        main_cf="""
            compatibility_level = 0
            mydomain = home.test
            myorigin = $mydomain
            mydestination = $myhostname, localhost.$mydomain, localhost, $mydomain
            alias_maps = hash:/etc/aliases
            alias_database = hash:/etc/aliases
            recipient_delimiter = -
            local_recipient_maps =
            luser_relay = dan
            smtpd_relay_restrictions =
            smtpd_recipient_restrictions = permit_mynetworks reject_unauth_destination permit
        """,
        files={
            "/etc/aliases": """
                postmaster:  root
                root:        ben
                sales:       ann
                team:        :include:/etc/postfix/team
                moved:       moved@elsewhere.example
                news:        ann, ben
                owner-news:  ben
                tickets:     /var/mail/tickets/
            """,
            "team": """
                ann
                ben
            """,
            "/var/spool/cat/.forward": r"\cat, cat@elsewhere.example",
        },
        commands="newaliases",
    )
    cases = (
        Case("a user", ANN, reaches="ann", lists=ANN),
        Case("an extension", "ann-shop@home.test", reaches="ann", lists=ANN),
        Case("an alias", "sales@home.test", reaches="ann", lists=ANN),
        Case("an included list", "team@home.test", reaches="ann ben", lists=f"{ANN} {BEN}"),
        Case("a list with an owner", "news@home.test", reaches="ann ben", lists=f"{ANN} {BEN}"),
        Case("a forward", "moved@home.test", "moved@elsewhere.example", lists="moved@home.test"),
        Case("an alias to a file", "tickets@home.test", "tickets", lists="tickets@home.test"),
        Case("a .forward", CAT, reaches="cat cat@elsewhere.example", lists=CAT),
        Case("luser_relay", "nobody.here@home.test", reaches="dan", lists="dan@home.test"),
        Case("postmaster", "postmaster@home.test", reaches="ben"),
        Case("postmaster without a domain", "Postmaster", reaches="ben"),
        Case("a user without a domain", "ann", reaches="ann", lists=ANN),
        Case("the percent hack", "ann%home.test@localhost", reaches="ann", lists=ANN),
        Case("a bang path", "home.test!ann", reaches="ann", lists=ANN),
        Case("a source route", "@mx.home.test:ann@home.test", reaches="ann", lists=ANN),
        Case("a quoted name", '"ann"@home.test', reaches="ann", lists=ANN),
        Case("a dot after the domain", "ann@home.test.", reaches="ann", lists=ANN),
        Case("relaying", "someone@elsewhere.example", reaches=""),
        Case("cron", "root", reaches="ben", way=SENDMAIL, sender="root"),
        Case("forged", ANN, reaches="ann", lists=ANN, way=FORGER),
        Case(
            "an included list, of whom one knows the stranger",
            "team@home.test",
            reaches="ann ben",
            lists=f"{ANN} {BEN}",
            known_to=ANN,
            at_once="ann",
        ),
    )
