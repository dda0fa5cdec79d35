"""On a host that has users already, mailtoll changes the fate of a stranger's mail, until it is
paid, and of nothing else.

A test file declares a `host` and its `cases` in a subclass of Rule, and inherits these tests.
Postfix's settings and all logs are left in pytest's temporary directory.
"""

import re
from collections import defaultdict
from contextlib import ExitStack

import pytest

from tests.host.declarations import FORGER
from tests.host.scene import Scene
from tests.host.trial import Trial


class Rule:
    host = None
    cases = ()

    @pytest.fixture(scope="class")
    @classmethod
    def trial(cls, request, tmp_path_factory):
        assert len({case.name for case in cls.cases}) == len(cls.cases)
        with ExitStack() as stack:
            url = None
            if cls.host.postgresql:
                cluster = request.getfixturevalue("cluster")
                name = stack.enter_context(cluster.database()).rpartition("/")[2]
                # By its Unix socket, since the host has a network of its own.
                url = f"postgresql://toll@/{name}?host={cluster.home}&port={cluster.endpoint.port}"
            logs = tmp_path_factory.mktemp(cls.__name__)
            scene = stack.enter_context(Scene.built(cls.host, cls.cases, logs))
            yield Trial(scene, cls.host, cls.cases, url)

    def test_without_mailtoll_the_host_delivers_as_declared(self, trial):
        def faults(case, fate):
            places = f"{case.reaches} {self.host.archive}".split() if case.reaches else []
            if fate.places != sorted(places):
                yield f"copies arrived in {fate.places}: {fate.replies}"
            if min(fate.in_outline().replies.values()) != ("2" if places else "5"):
                yield f"the replies were {fate.replies}"

        self.check(trial["before"], faults)

    def test_observing_changes_no_fate(self, trial):
        self.compare(trial, "observing", as_before)

    def test_observing_changes_no_fate_while_mailtoll_is_stopped(self, trial):
        self.compare(trial, "observing, stopped", as_before)

    def test_a_whitelisted_senders_mail_fares_as_before(self, trial):
        self.compare(trial, "friend", self.unless_forged)

    def test_a_strangers_mail_is_stopped_for_gated_addresses_alone(self, trial):
        self.compare(trial, "stranger", self.unpaid)

    def test_the_stranger_gets_a_link_only_for_mail_that_he_can_pay_for(self, trial):
        def faults(case, _):
            if bool(links := trial["stranger"].links[case.name]) != case.is_for_sale:
                yield f"his links were {links or 'none'}"
            unknown_to = set(case.lists.split()) - set(case.known_to.split())
            if len(links := trial["retried"].links[case.name]) > max(
                len(unknown_to), len(case.to.split())
            ):
                yield f"he was asked for {len(links)} payments"

        self.check(trial["stranger"], faults)

    def test_what_was_answered_250_and_not_delivered_waits_in_sight(self, trial):
        def faults(case, fate):
            is_taken = all(reply.startswith("2") for reply in fate.replies.values())
            is_whole = fate.places == trial["before"].fates[case.name].places
            if is_taken and not is_whole and case.author("stranger") not in record.held_senders:
                yield "it is not in `holds list`"

        self.check(record := trial["stranger"], faults)

    def test_payment_delivers_a_held_copy_before_any_retry(self, trial):
        def wanted(case, before):
            is_kept = case.is_for_sale and self.host.gate["charge_at"] == "message"
            return (paid if is_kept else self.unpaid)(case, before).answered("")

        self.compare(trial, "paid", wanted)

    def test_the_retry_after_payment_gets_250_and_every_copy_has_come_once(self, trial):
        def wanted(case, before):
            return (paid if case.is_for_sale else self.unpaid)(case, before)

        self.compare(trial, "retried", wanted)

    def test_a_stopped_gate_defers_gated_mail_but_never_submission(self, trial):
        def wanted(case, before):
            replies = trial["on, stopped"].fates[case.name].replies.values()
            is_deferred = all(reply.startswith("4") for reply in replies)
            if case.lists or (is_deferred and not case.way.is_submission):
                return before.only_in("").answered("4", None if is_deferred else accepted(before))
            return before

        self.compare(trial, "on, stopped", wanted)

    def test_the_doctor_finds_nothing_wrong_with_the_wiring(self, trial):
        assert trial["observing"].findings == []
        assert trial["friend"].findings == []

    def test_the_admins_limits_and_protocols_stay_as_they_are(self, trial):
        def own(state):
            pattern = r"(?!mailtoll)\w+_(limit|protocol|delimiter) ="
            return [line for line in trial[state].settings[0] if re.match(pattern, line)]

        assert own("friend") == own("before") != []

    def test_undoing_restores_every_setting_and_every_fate(self, trial):
        assert trial["undone"].settings == trial["before"].settings
        self.compare(trial, "undone", as_before)

    def test_no_mail_is_left_in_the_queue_and_nothing_has_crashed(self, trial):
        assert trial["undone"]
        assert trial.scene.postfix.queue() == []
        # master(8) ends the children of a removed service. One just forked calls that fatal.
        crashes = re.compile(".*(?:Traceback|panic:|fatal:(?! master_sigdeath)).*")
        for log in trial.scene.machine.file("/var/log").glob("*.log"):
            assert not crashes.findall(log.read_text()), log.name

    def unless_forged(self, case, before):
        if not (case.is_forged and case.lists):
            return before
        # A relay that was refused would have to send a bounce to the forger's victim.
        return before.only_in("").answered("5" if case.way is FORGER else "2")

    def unpaid(self, case, before):
        if case.is_forged or not case.lists:
            return self.unless_forged(case, before)
        fate = paid(case, before).only_in(case.at_once)
        if case.stranger_gets or case.at_once:
            return fate.answered(case.stranger_gets or "")
        # At RCPT there is no message to hold.
        held = "2" if self.host.gate["charge_at"] == "message" else "4"
        code = {"defer": "4", "hold": held, "reject": "5"}[self.host.gate["unpaid"]]
        return fate.answered(code, accepted(before))

    def compare(self, trial, state, wanted):
        before = trial["before"].fates
        self.check(
            trial[state],
            lambda case, fate: fate.differences(wanted(case, before[case.name].in_outline())),
        )

    def check(self, record, faults):
        cases_by_fault = defaultdict(list)
        for case in self.cases:
            for fault in faults(case, record.fates[case.name]):
                cases_by_fault[fault.replace(case.domain, "DOMAIN")].append(case.name)
        if cases_by_fault:
            lines = (f"{'; '.join(names)}: {fault}" for fault, names in cases_by_fault.items())
            pytest.fail("\n".join(lines), pytrace=False)


def as_before(_case, before):
    return before


def paid(case, before):
    """The rule's one exception (docs/routes.md): an alias's users who are served apart."""
    return before.addressed_to_each_user(case.to) if case.splits_an_alias else before


def accepted(fate):
    return [recipient for recipient, reply in fate.replies.items() if reply.startswith("2")]
