"""One log line per event, on standard error."""

import logging
import sys
import time

from twisted.logger import LogEvent, LogLevel, formatEvent, globalLogBeginner

from tollkit.headers import one_line

MAX_LINE = 2000


def begin(process: str) -> None:
    def write(event: LogEvent) -> None:
        level = event.get("log_level", LogLevel.info)
        chatter = event.get("log_namespace", "").startswith(("twisted.", "klein.", "log_legacy"))
        if level < (LogLevel.warn if chatter else LogLevel.info):
            return
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(event["log_time"]))
        # Events quote strangers' text, which must not be able to start a line of its own.
        line = f"{stamp} {process} {level.name}: {one_line(formatEvent(event)[:MAX_LINE])}\n"
        if failure := event.get("log_failure"):
            trace = failure.getTraceback().splitlines()
            line += "".join(f"    {one_line(each[:MAX_LINE])}\n" for each in trace)
        sys.stderr.write(line)
        sys.stderr.flush()

    logging.basicConfig(level=logging.WARNING, format=f"{process} %(name)s: %(message)s")
    globalLogBeginner.beginLoggingTo([write], redirectStandardIO=False)  # type: ignore[list-item]
