"""Follows one message through Postfix's log, from queue id to queue id."""

import re
import shutil
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from policyd.postfix.settings import Settings

MAX_BYTES = 50_000_000
_USUAL_FILES = ("/var/log/mail.log", "/var/log/maillog")
_LINE = re.compile(r"(?:^|\]: )(\w{6,}): (.*)", re.MULTILINE)
_DELIVERY = re.compile(r"to=<(.*?)>.* status=(\w+) \((.*)\)")


@dataclass(frozen=True)
class Delivery:
    recipient: str
    status: str  # sent, deferred, bounced, or discarded
    remark: str


@dataclass(frozen=True)
class Trail:
    deliveries: list[Delivery]  # where it ended, without its way into a filter
    is_over: bool


class MailLog:
    """What Postfix has logged since this was made."""

    def __init__(self, settings: Settings) -> None:
        files = map(Path, [settings["maillog_file"]] if settings["maillog_file"] else _USUAL_FILES)
        self._sizes = {it: it.stat().st_size for it in files if it.is_file()}
        self._since = int(time.time())

    def trail(self, message_id: str) -> Trail | None:
        """None as long as the log does not name it."""
        lines = _LINE.findall(self._text())
        ids = {queue_id for queue_id, text in lines if text == f"message-id={message_id}"}
        deliveries, ended = {}, set()
        for queue_id, text in (it for it in lines if it[0] in ids):
            if match := _DELIVERY.match(text):
                is_filter = any(it in match[3] for it in ids - {queue_id})
                status = "discarded" if re.search(r"relay=none.*status=sent", text) else match[2]
                if not is_filter:
                    deliveries[queue_id, match[1]] = Delivery(match[1], status, match[3])
            if re.match(r"removed|(milter-)?(reject|discard|hold):|to=.* status=deferred", text):
                ended.add(queue_id)
        return Trail(list(deliveries.values()), ended == ids) if ids else None

    def _text(self) -> str:
        texts = []
        for path, size in self._sizes.items():
            with suppress(OSError), path.open("rb") as file:
                file.seek(size)
                texts.append(file.read(MAX_BYTES).decode(errors="replace"))
        if any(texts) or not (journalctl := shutil.which("journalctl")):
            return "".join(texts)
        command = [journalctl, "-q", "-o", "cat", f"--since=@{self._since}", "SYSLOG_FACILITY=2"]
        return subprocess.run(
            command, capture_output=True, text=True, errors="replace", check=False
        ).stdout
