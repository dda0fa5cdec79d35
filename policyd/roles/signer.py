"""Takes admitted mail from the pipe command, and carries it to its recipients."""

import asyncio

from pipe_transport import intake
from pipe_transport.outbox import Courier
from policyd import routing
from policyd.admission.outbox import StoredOutbox
from policyd.gateway import Gateway
from policyd.smtp.intake import Intake
from tollkit import daemon
from tollkit.endpoints import Unix


async def serve(gateway: Gateway) -> None:
    config, database, wake = gateway.config, gateway.database, asyncio.Event()
    gateway.prepare_to_judge()
    outbox = StoredOutbox(database, config.signer.give_up_after)
    courier = Courier(outbox, routing.routes(gateway, wake), wake)
    socket = Unix(config.intake_socket)
    async with intake.serving(socket, config.signer.socket_group, Intake(gateway).take):
        with database.bells.listening("signer") as bell:
            bell(wake)
            daemon.say_ready(socket)
            await daemon.together(courier.run(), gateway.journal.run())
