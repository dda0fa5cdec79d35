"""The configured ways out. A new route is one module in pipe_transport/routes, and a line here."""

import asyncio

from pipe_transport.outbox import Route
from pipe_transport.routes.hyperswarm import HyperswarmRoute
from pipe_transport.routes.mail_server import MailServerRoute
from pipe_transport.routes.quince import QuinceRoute
from pipe_transport.routes.webhook import WebhookRoute
from pipe_transport.signer import Signer
from policyd.gateway import Gateway
from policyd.owners.daemons import StoredRecipients


def routes(gateway: Gateway, wake: asyncio.Event) -> list[Route]:
    config, signer = gateway.config, Signer(gateway.keyring.identity())
    found: list[Route] = [HyperswarmRoute(signer, config.swarm, StoredRecipients(gateway), wake)]
    if config.quince.enabled:
        found.append(QuinceRoute(signer, config.swarm, wake))
    for name, it in config.route.items():
        if server := config.mail_server(name):
            found.append(MailServerRoute(name, server, signer))
        elif it.url and it.secret_file:
            found.append(WebhookRoute(name, it.url, it.secret_file, signer, gateway.clock))
    return found
