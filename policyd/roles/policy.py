"""Answers Postfix's check_policy_service."""

from policyd.roles.live import Live
from policyd.smtp import policy_protocol
from policyd.smtp.policy import PolicyService
from tollkit import daemon
from tollkit.reactor import new_reactor, serving


async def serve(live: Live) -> None:
    settings, service, reactor = (
        live.gateway.config.policy,
        PolicyService(live.gateway),
        new_reactor(),
    )
    factory = policy_protocol.factory(service, reactor)
    with serving(reactor, settings.listen, factory, settings.socket_group):
        daemon.say_ready(settings.listen)
        extra = live.gateway.extra
        await daemon.together(
            live.follow(service.adopt), *([extra.work_beside_policy()] if extra else [])
        )
