"""What became of a message: the replies to its sender, and every copy that arrived anywhere."""

import difflib
import email
import email.policy
import re
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

from tests.host.add_ons import MILTER_RESULT
from tests.host.sending import pay_links

_MAY_BE_ADDED = (b"received:", b"authentication-results:", b"x-mailtoll-class:")


class Copy(NamedTuple):
    """The text has Return-Path, Delivered-To, X-Original-To and a field from each filter."""

    where: str
    text: str


@dataclass(frozen=True)
class Fate:
    replies: dict
    copies: list

    @property
    def places(self):
        return [copy.where for copy in self.copies]

    def only_in(self, places):
        return replace(self, copies=[it for it in self.copies if it.where in places.split()])

    def addressed_to_each_user(self, alias):
        def readdressed(copy):
            user = f"{copy.where}@{alias.partition('@')[2]}"
            text = copy.text.replace(f"X-Original-To: {alias}\n", f"X-Original-To: {user}\n")
            return Copy(copy.where, text.replace(f"Delivered-To: {alias}\n", ""))

        return replace(self, copies=list(map(readdressed, self.copies)))

    def answered(self, code, recipients=None):
        """The code may be a class, such as "4"."""
        return replace(self, replies=self.replies | dict.fromkeys(recipients or self.replies, code))

    def differences(self, wanted):
        for recipient, reply in self.replies.items():
            if not reply.startswith(wanted.replies[recipient]):
                yield f"{recipient} got {reply!r}, not {wanted.replies[recipient]:x<3}"
        if self.places != wanted.places:
            yield f"copies arrived in {self.places}, not in {wanted.places}"
            return
        for copy, original in zip(self.copies, wanted.copies, strict=True):
            if copy != original:
                lines = original.text.split("\n"), copy.text.split("\n")
                changes = list(difflib.unified_diff(*lines, n=0, lineterm=""))[2:20]
                yield f"the copy in {copy.where} differs: {[it for it in changes if it[0] != '@']}"

    def in_outline(self):
        """With only the class of each reply."""
        return replace(self, replies={it: reply[0] for it, reply in self.replies.items()})


class Mailboxes:
    """Every Maildir of the host, and the one server that stands for all others."""

    def __init__(self, machine):
        self._local, self._outside = machine.file("/var/mail"), machine.file("/run/world/outside")
        self._read, self._arrivals = set(), []

    def look(self):
        for file in {*self._local.glob("**/new/*"), *self._outside.glob("new/*")} - self._read:
            self._read.add(file)
            if file.is_relative_to(self._local):
                self._arrivals.append(
                    (str(file.parents[1].relative_to(self._local)), file.read_bytes())
                )
            else:
                self._arrivals += _for_each_recipient(file.read_bytes())
        return self

    def fate(self, message):
        mark = f"This is {message.mark}.".encode()
        copies = [
            Copy(_anonymous(message, where), _without_trace(message.anonymous(data)))
            for where, data in self._arrivals
            if mark in data
        ]
        return Fate(dict(message.replies), sorted(copies))

    def links_mailed_for(self, message):
        letters = (
            email.message_from_bytes(data, policy=email.policy.default)
            for where, data in self._arrivals
            if where == message.author and message.mark.encode() in data
        )
        return {link for it in letters for link in pay_links(it.get_body("plain").get_content())}


def _anonymous(message, where):
    return message.anonymous(where.encode()).decode()


def _for_each_recipient(data):
    return_path, *lines = data.split(b"\n")
    envelope = list(takewhile(lambda line: line.startswith(b"Delivered-To: "), lines))
    rest = b"\n".join([return_path, *lines[len(envelope) :]])
    return [(line.partition(b" ")[2].decode(), rest) for line in envelope]


def _without_trace(data):
    header, _, body = data.partition(b"\n\n")
    if b"report-type=delivery-status" in header:
        return "A bounce, in which ids and dates differ every time"
    fields = re.split(rb"\n(?![ \t])", header)
    kept = (it for it in fields if MILTER_RESULT in it or not it.lower().startswith(_MAY_BE_ADDED))
    return b"\n".join([*kept, b"", body]).decode(errors="backslashreplace")
