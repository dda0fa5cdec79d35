"""The gateway's four processes. Each module's `serve` assembles one, and runs it for good."""

from importlib import import_module

from policyd.gateway import Gateway

# The order of starting: each can then find those that it hands work to.
ROLES = ("signer", "web", "milter", "policy")


async def serve(role: str, gateway: Gateway) -> None:
    gateway.create_socket_directory()
    # By name, so that no process loads the libraries of another.
    await import_module(f"{__name__}.{role}").serve(gateway)
