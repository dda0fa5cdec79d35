"""python -m policyd.sandbox.lnd DIRECTORY HOST:PORT"""

import sys
from pathlib import Path

from policyd.sandbox.lnd import server
from tollkit import daemon
from tollkit.endpoints import Tcp


async def _serve(directory: Path, endpoint: Tcp) -> None:
    async with server.serving(directory, endpoint):
        daemon.say_ready(endpoint)
        await daemon.forever()


daemon.run("lnd", _serve(Path(sys.argv[1]), Tcp.parse(sys.argv[2])))
