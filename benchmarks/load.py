"""Clients that cost little, since they share the cores with what they measure."""

import select
import socket
import time
from contextlib import ExitStack

from benchmarks.report import p99


def converse(server, dialogues, connections, seconds=float("inf"), greeting=()):
    """Each dialogue is a list of (request, ending of its reply, what the reply must contain).

    Returns the figures, after checking every reply.
    """
    waiting, times, done = iter(dialogues), [], 0
    with ExitStack() as stack, select.epoll() as poller:
        lines = {}
        for _ in range(connections):
            line = _Line(stack.enter_context(socket.create_connection((server.host, server.port))))
            for step in greeting:
                line.begin([step])
                while not line.hear():
                    pass
            lines[line.socket.fileno()] = line
            poller.register(line.socket, select.EPOLLIN)
        start = time.perf_counter()
        busy = sum(line.begin(next(waiting, None)) for line in lines.values())
        while busy:
            events = poller.poll(120)
            assert events, "no answer for two minutes"
            for descriptor, _ in events:
                if (line := lines[descriptor]).hear():
                    now = time.perf_counter()
                    times.append(now - line.started)
                    done += 1
                    busy -= not line.begin(next(waiting, None) if now - start < seconds else None)
        took = time.perf_counter() - start
    return {"a second": done / took, "ms p99": 1000 * (p99(times) if done > 1 else took)}


class _Line:
    def __init__(self, connection):
        self.socket = connection
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def begin(self, dialogue):
        self._steps, self.started = iter(dialogue or ()), time.perf_counter()
        return self._say()

    def hear(self):
        """True when the dialogue is over."""
        more = self.socket.recv(65536)
        assert more, f"the server hung up after {self._heard!r}"
        self._heard += more
        request, is_whole, expected = self._step
        if not is_whole(self._heard):
            return False
        assert expected in self._heard, f"{request[:400]!r} got {self._heard!r}"
        return not self._say()

    def _say(self):
        self._step, self._heard = next(self._steps, None), b""
        if self._step:
            self.socket.sendall(self._step[0])
        return bool(self._step)


def policy_request(number, sender, client, recipient, expected):
    """With all that Postfix 3.7 sends."""
    text = (
        "request=smtpd_access_policy\nprotocol_state=RCPT\nprotocol_name=ESMTP\n"
        f"client_address={client}\nclient_name=unknown\nclient_port=40000\n"
        "reverse_client_name=unknown\nserver_address=127.0.0.1\nserver_port=25\n"
        f"helo_name=out.{sender.partition('@')[2]}\nsender={sender}\nrecipient={recipient}\n"
        f"recipient_count=0\nqueue_id=\ninstance={number:x}.0\nsize=10000\netrn_domain=\nstress=\n"
        "sasl_method=\nsasl_username=\nsasl_sender=\nccert_subject=\nccert_issuer=\n"
        "ccert_fingerprint=\nccert_pubkey_fingerprint=\nencryption_protocol=TLSv1.3\n"
        "encryption_cipher=TLS_AES_256_GCM_SHA384\nencryption_keysize=256\npolicy_context=\n"
        "compatibility_level=3.6\nmail_version=3.7\n\n"
    )
    return [(text.encode(), _ends_a_policy_reply, expected)]


def _ends_a_policy_reply(heard):
    return heard.endswith(b"\n\n")


def send_mail(server, mails, expected=b"250 ", connections=10):
    """Each mail is (sender, recipient, message)."""
    greeting = [(b"", _replies(1), b"220 "), (b"EHLO out.sender.example\r\n", _replies(1), b"250")]
    dialogues = [
        [
            (f"MAIL FROM:<{sender}>\r\nRCPT TO:<{to}>\r\nDATA\r\n".encode(), _replies(3), b"354 "),
            (message + b".\r\n", _replies(1), expected),
        ]
        for sender, to, message in mails
    ]
    return converse(server, dialogues, connections, greeting=greeting)


def _replies(count):
    def is_whole(heard):
        finals = sum(line[3:4] == b" " for line in heard.split(b"\r\n"))
        return heard.endswith(b"\r\n") and finals == count

    return is_whole
