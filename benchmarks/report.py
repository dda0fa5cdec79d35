"""Rounds, medians and ratios."""

import os
import statistics
import time
from pathlib import Path

ROUNDS = int(os.environ.get("ROUNDS", "5"))


def in_turn(contenders):
    """Each is a function that returns figures by name. Returns their medians, and prints them."""
    rounds = {name: [] for name in contenders}
    for _ in range(1 + ROUNDS):  # the first warms the caches
        for name, measure in contenders.items():
            wait_for_quiet()
            rounds[name].append(measure())
    medians = {}
    for name, (_, *results) in rounds.items():
        figures = {key: [it[key] for it in results] for key in results[0]}
        medians[name] = {key: statistics.median(it) for key, it in figures.items()}
        shown = (
            f"{number(medians[name][key])} {key} ({number(min(it))} to {number(max(it))})"
            for key, it in figures.items()
        )
        print(f"  {name:42}{', '.join(shown)}", flush=True)
    return medians


def goal(what, value, least=None, most=None):
    met = value >= least if most is None else value <= most
    aim = f"at least {least}" if most is None else f"at most {most}"
    print(f"  {'met   ' if met else 'MISSED'} {what}: {number(value)} ({aim})", flush=True)


def number(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def p99(values):
    return statistics.quantiles(values, n=100, method="inclusive")[-1]


def memory_mb(pid, field="VmRSS"):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def wait_for_quiet():
    """So that nobody's turn pays for the work that another has left. Gives up after a minute."""

    def busy_ticks():
        user, nice, system = map(int, Path("/proc/stat").read_text().split()[1:4])
        return user + nice + system

    os.sync()
    for _ in range(int(os.environ.get("PATIENCE", "240"))):
        before = busy_ticks()
        time.sleep(0.25)
        if busy_ticks() - before < 8:
            return
