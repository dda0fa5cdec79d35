"""Policy requests over 16 connections: a third each whitelisted, unpaid and unknown."""

import itertools
import random
import sys

from benchmarks import load, peers, world
from benchmarks.report import goal, in_turn, memory_mb
from benchmarks.rig import MAILBOXES, rigs
from policyd.supervisor import Program

CONNECTIONS = 16
SECONDS = 3
MOST_REQUESTS = 60_000

# What each must answer to a friend, to a stranger who has tried before, and to mail for nobody.
ANSWERS = {
    "message": (b"=DUNNO", b"=DUNNO", b"=550 5.1.1"),
    "rcpt": (b"=DUNNO", b"=451 4.7.1 Pay", b"=550 5.1.1"),
    "idle": (b"=DUNNO",) * 3,
    "postgrey": (b"=DUNNO", b"=DEFER_IF_PERMIT", b"=DEFER_IF_PERMIT"),
}

_numbers = itertools.count()


def measure(server, answers, mailboxes=MAILBOXES, seconds=SECONDS):
    def request(number):
        at, kind = random.randrange(mailboxes), number % 3
        sender = world.stranger(at) if kind else world.friend(at, random.randrange(world.FRIENDS))
        recipient = f"nobody{number}@mail.test" if kind == 2 else world.mailbox(at)
        return load.policy_request(number, *sender, recipient, ANSWERS[answers][kind])

    requests = [request(number) for number in itertools.islice(_numbers, MOST_REQUESTS)]
    return load.converse(server, requests, CONNECTIONS, seconds)


def run():
    with rigs() as new:
        contenders, ours = {}, {}

        def enter(name, rig, *how):
            contenders[name] = lambda: measure(rig.layout.at["policy"], *how)

        (rig := new()).start(peers.postgrey(rig, world.FRIENDLY_NETWORK))
        enter("postgrey", rig, "postgrey")
        for variant in ("postfwd1", "postfwd2"):
            (rig := new()).keep(peers.postfwd(rig, variant))
            enter(variant, rig, "rcpt")
        rig = new()
        rig.start(
            Program(
                "idle",
                [sys.executable, "-m", "benchmarks.idle_policy", str(rig.layout.at["policy"])],
                rig.layout.logs / "idle.log",
            )
        )
        enter("mailtoll's protocol, deciding nothing", rig, "idle")
        for mode, (size, times) in itertools.product(("message", "rcpt"), [("", 1), (", x10", 10)]):
            rig = ours[mode + size] = new()
            rig.start_gateway(["policy"], f"gate.charge_at={mode}", mailboxes=MAILBOXES * times)
            enter(f"mailtoll, charge_at {mode}{size}", rig, mode, MAILBOXES * times)
            measure(
                rig.layout.at["policy"], mode, MAILBOXES * times, 3 * SECONDS
            )  # fills its DNS cache
        found = in_turn(contenders)
        postgrey = found["postgrey"]
        postfwd = max(found[variant]["a second"] for variant in ("postfwd1", "postfwd2"))
        for mode in ("message", "rcpt"):
            usual, large = (found[f"mailtoll, charge_at {mode}{it}"] for it in ("", ", x10"))
            goal(f"{mode}, times postgrey", usual["a second"] / postgrey["a second"], least=8)
            goal(f"{mode}, times the faster postfwd", usual["a second"] / postfwd, least=3)
            goal(f"{mode}, p99 over postgrey's", usual["ms p99"] / postgrey["ms p99"], most=0.25)
            goal(f"{mode}, x10 over the usual", large["a second"] / usual["a second"], least=0.85)
            goal(f"{mode}, peak MB", memory_mb(ours[mode].pids["policy"], "VmHWM"), most=100)
