#!/usr/bin/python3 -IS
"""The command that Postfix's pipe(8) runs: streams one message to the signer.

    mailtoll-pipe SOCKET QUEUE_ID CLIENT_ADDRESS HELO SASL_USER SENDER ORIGINAL_RECIPIENT RECIPIENT

Exits 0 once the signer has made the message durable, 69 if it refuses the message for good, and
75 on any fault: Postfix would bounce on almost every other status, Python's own 1 included.

This file stands alone, so that the system's Python can run it or a copy of it. Postfix starts it
for every message, which is why it imports C modules only. master.cf names the file itself, not
an interpreter: if it is missing, Postfix then defers, where Python's status 2 would bounce.
"""

import _socket
import posix
import sys
import time

EX_UNAVAILABLE = 69
EX_TEMPFAIL = 75
# Postfix bounces the message if the command is still running after 1000 seconds.
DEADLINE_SECONDS = 300
ARGUMENTS = 8
CHUNK_BYTES = 256 * 1024


def hand_over(path: str, envelope: "list[str]") -> str:
    """Send frames of a 4-byte length and data: the envelope, the message, then an empty one."""
    deadline = time.monotonic() + DEADLINE_SECONDS
    signer = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM)

    def keep_to_deadline() -> None:
        signer.settimeout(max(deadline - time.monotonic(), 0.001))

    def send(data: bytes) -> None:
        keep_to_deadline()
        signer.sendall(len(data).to_bytes(4, "big") + data)

    keep_to_deadline()
    signer.connect(path)
    send("\0".join(["1", *envelope]).encode(sys.getfilesystemencoding(), "surrogateescape"))
    while chunk := sys.stdin.buffer.read(CHUNK_BYTES):
        send(chunk)
    send(b"")
    answer = b""
    while not answer.endswith(b"\n"):
        keep_to_deadline()
        if not (more := signer.recv(1024)) or len(answer) > 1024:
            raise ConnectionError("it gave no answer")
        answer += more
    return answer.decode("ascii", "replace").strip()


def outcome(arguments: "list[str]") -> str:
    """An enhanced status code and a sentence, which Postfix logs and puts in any bounce."""
    if len(arguments) != ARGUMENTS:
        return "4.3.5 mailtoll-pipe has the wrong arguments; see `mailtoll postfix-config`"
    try:
        answer = hand_over(arguments[0], arguments[1:])
    except OSError as error:
        return f"4.3.0 mailtoll's signer is not available: {error.strerror or error}"
    if answer[:2] not in ("2.", "4.", "5."):
        return "4.3.0 mailtoll's signer gave an answer that makes no sense"
    return answer


def main() -> None:
    status = EX_TEMPFAIL
    try:
        answer = outcome(sys.argv[1:])
        status = {"2": 0, "5": EX_UNAVAILABLE}.get(answer[0], EX_TEMPFAIL)
        # Unbuffered, since a failed flush at exit would turn the status into 120.
        with open(1, "wb", buffering=0, closefd=False) as output:
            output.write(answer.encode("ascii", "replace") + b"\n")
    finally:
        posix._exit(status)  # Python's own leave-taking would add a tenth to the time


if __name__ == "__main__":
    main()
