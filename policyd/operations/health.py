"""Whether this host can take mail now."""

import os
from pathlib import Path

from policyd.config import Config
from policyd.gateway import Gateway
from policyd.store import schema
from tollkit.endpoints import Endpoint, Unix, is_answering
from tollkit.problems import Problem


def listeners(config: Config) -> dict[str, Endpoint]:
    """Of the processes that this configuration needs."""
    milter = {"milter": config.milter.listen} if config.gate.charge_at == "message" else {}
    signer = Unix(config.intake_socket)
    return {"policy": config.policy.listen, **milter, "signer": signer, "web": config.web.listen}


def parts(gateway: Gateway) -> dict[str, bool]:
    found = {name: _is_up(endpoint) for name, endpoint in listeners(gateway.config).items()}
    try:
        schema.check(gateway.unchecked_database)
    except (Problem, OSError):
        return found | {"database": False}
    return found | {"database": True}


def _is_up(endpoint: Endpoint) -> bool:
    """A socket that is closed to this user is judged by whether the kernel lists it as bound."""
    if is_answering(endpoint):
        return True
    if not isinstance(endpoint, Unix):
        return False
    try:
        bound = Path("/proc/net/unix").read_text(errors="replace")
    except OSError:
        return False
    return not os.access(endpoint.path, os.W_OK) and f" {endpoint.path}\n" in bound
