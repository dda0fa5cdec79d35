"""Answers Postfix's check_policy_service."""

from policyd.gateway import Gateway
from policyd.smtp import policy_protocol
from policyd.smtp.policy import PolicyService
from tollkit import daemon
from tollkit.reactor import new_reactor, serving


async def serve(gateway: Gateway) -> None:
    settings = gateway.config.policy
    gateway.prepare_to_judge()
    service = PolicyService(gateway)
    reactor = new_reactor()
    factory = policy_protocol.factory(service.answer, reactor)
    with serving(reactor, settings.listen, factory, settings.socket_group):
        daemon.say_ready(settings.listen)
        await gateway.journal.run()
