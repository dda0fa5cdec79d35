"""Durations and sizes, as people write and read them."""

import re
from datetime import UTC, datetime

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_SECONDS = {"s": 1, "m": MINUTE, "h": HOUR, "d": DAY}
_BYTES = {"": 1, "b": 1, "kb": 1000, "mb": 1000**2, "gb": 1000**3}
_BYTES |= {"kib": 1024, "mib": 1024**2, "gib": 1024**3}


def parse_duration(value: object) -> int:
    return _parse(value, _SECONDS, 'write a duration such as "90s", "15m", "24h" or "30d"')


def parse_size(value: object) -> int:
    return _parse(value, _BYTES, 'write a size such as "500kB", "25MB" or "20MiB"')


def _parse(value: object, units: dict[str, int], advice: str) -> int:
    match = re.fullmatch(r"([0-9]{1,12}) ?([a-z]*)", str(value).strip().lower())
    if not match or match[2] not in units:
        raise ValueError(advice)
    return int(match[1]) * units[match[2]]


def describe_duration(seconds: int) -> str:
    """In the largest unit of which there are at least two, rounded."""
    for length, unit in ((DAY, "days"), (HOUR, "hours"), (MINUTE, "minutes")):
        if seconds >= 2 * length:
            return f"{round(seconds / length)} {unit}"
    return "1 second" if seconds == 1 else f"{seconds} seconds"


def describe_time(moment: int) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%d %H:%M UTC")
