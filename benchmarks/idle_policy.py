"""mailtoll's policy protocol with no decision behind it: the most that one process could answer."""

import sys
from contextlib import nullcontext

from policyd.smtp import policy_protocol
from tollkit import daemon
from tollkit.endpoints import Tcp
from tollkit.reactor import new_reactor, serving


class _Idle:
    def in_a_hurry(self):
        return nullcontext(lambda request: None)

    def forget(self, request):
        pass


async def serve(endpoint):
    reactor = new_reactor()
    with serving(reactor, endpoint, policy_protocol.factory(_Idle(), reactor)):
        daemon.say_ready(endpoint)
        await daemon.forever()


daemon.run("idle", serve(Tcp.parse(sys.argv[1])))
