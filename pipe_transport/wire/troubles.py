"""Why Hyperswarm makes no connection, from the codes of the sidecar and of hyperdht."""

from typing import NamedTuple


class Trouble(NamedTuple):
    cause: str
    fix: str

    def __str__(self) -> str:
        return f"{self.cause}; {self.fix}"


UNKNOWN = Trouble(
    "the gateway does not answer",
    "check that its signer runs, swarm.bootstrap, and that UDP may pass",
)
OFFLINE = Trouble(
    "no DHT node answers, so UDP is blocked or the network is down",
    "let UDP out to any port, and its answers in, and check swarm.bootstrap",
)
_ABSENT = Trouble(
    "the DHT answers, but the gateway is not on it",
    "check that its signer runs and may send UDP, and that both ends have one swarm.bootstrap",
)
_BY_CODE = {
    "OFFLINE": OFFLINE,
    "CANNOT_BIND": Trouble(
        "swarm.host is not an address of this machine", "wait for the network, or change it"
    ),
    "PEER_NOT_FOUND": _ABSENT,
    "PEER_CONNECTION_FAILED": _ABSENT,
    "NO_WAY_THROUGH": Trouble(
        "the gateway is on the DHT, but a firewall or NAT stops UDP between the two ends",
        "let UDP in to the gateway's swarm.port",
    ),
    "SYMMETRIC": Trouble(
        "this end is behind symmetric NAT, and no way through it was found yet",
        "let UDP in to the gateway's swarm.port",
    ),
    "BOTH_SYMMETRIC": Trouble(
        "this end is behind symmetric NAT, and the gateway seems to be too",
        "give one of them a public address, or a NAT that keeps ports",
    ),
}


def of(code: str) -> Trouble:
    return _BY_CODE.get(code, UNKNOWN)
