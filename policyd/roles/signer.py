"""Takes admitted mail from the pipe command, and carries it to its recipients."""

import asyncio

from pipe_transport import intake
from pipe_transport.intake import Handover
from pipe_transport.outbox import Courier
from policyd.admission.outbox import StoredOutbox
from policyd.gateway import Gateway
from policyd.roles.live import Live
from policyd.routing import Routing
from policyd.smtp.intake import Intake
from tollkit import daemon
from tollkit.endpoints import Unix


async def serve(live: Live) -> None:
    config, database, wake = live.gateway.config, live.gateway.database, asyncio.Event()
    routing = Routing(live.gateway, wake)
    outbox = StoredOutbox(database, config.signer.give_up_after)
    courier = Courier(outbox, routing.routes, wake)

    def take(handover: Handover, message: bytes) -> str:
        return Intake(live.gateway).take(handover, message)

    def adopt(gateway: Gateway) -> None:
        routing.adopt(gateway)
        outbox.give_up_after = gateway.config.signer.give_up_after

    socket = Unix(config.intake_socket)
    async with intake.serving(socket, config.signer.socket_group, take):
        with database.listening("signer") as bell:
            bell(wake)
            daemon.say_ready(socket)
            await daemon.together(courier.run(), routing.run(), live.follow(adopt))
