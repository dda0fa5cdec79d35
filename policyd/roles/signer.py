"""Takes admitted mail from the pipe command, and carries it to its recipients."""

from pipe_transport import intake
from pipe_transport.outbox import Courier
from pipe_transport.routes.hyperswarm import HyperswarmRoute
from policyd.admission.outbox import StoredOutbox
from policyd.gateway import Gateway
from policyd.owners.daemons import StoredRecipients
from policyd.smtp.intake import Intake
from tollkit import daemon
from tollkit.endpoints import Unix


async def serve(gateway: Gateway) -> None:
    config, database = gateway.config, gateway.database
    identity = gateway.keyring.identity()
    gateway.prepare_to_judge()
    socket = Unix(config.intake_socket)
    async with intake.serving(socket, config.signer.socket_group, Intake(gateway).take):
        with database.bells.listening("signer") as bell:
            wake = bell()
            route = HyperswarmRoute(identity, config.swarm, StoredRecipients(gateway), wake)
            courier = Courier(StoredOutbox(database, config.signer.give_up_after), [route], wake)
            daemon.say_ready(socket)
            await daemon.together(route.run(), courier.run(), gateway.journal.run())
