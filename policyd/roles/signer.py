"""Takes admitted mail from the pipe command, and carries it to its recipients."""

from pipe_transport import intake
from pipe_transport.outbox import Courier
from pipe_transport.routes.hyperswarm import HyperswarmRoute
from policyd.admission.outbox import StoredOutbox, StoredRecipients
from policyd.gateway import Gateway
from policyd.smtp.intake import Intake
from tollkit import daemon
from tollkit.endpoints import Unix


async def serve(gateway: Gateway) -> None:
    config, database = gateway.config, gateway.database
    identity = gateway.keyring.identity()
    taker = Intake(config, database, gateway.gatekeeper, gateway.examiner, gateway.endorser)
    socket = Unix(config.intake_socket)
    async with intake.serving(socket, config.signer.socket_group, taker.take):
        with database.bells.listening("signer") as bell:
            wake = bell()
            route = HyperswarmRoute(identity, config.swarm, StoredRecipients(database), wake)
            courier = Courier(StoredOutbox(database, config.signer.give_up_after), [route], wake)
            daemon.say_ready(socket)
            await daemon.together(route.run(), courier.run())
