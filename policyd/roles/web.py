"""Serves the pay page and the API, watches for payments, sends letters and expires holds."""

from policyd import housekeeping
from policyd.gateway import Gateway
from policyd.letters.clerk import Clerk
from policyd.payments.counter import Counter
from policyd.web.site import site
from tollkit import daemon


async def serve(gateway: Gateway) -> None:
    listen = gateway.config.web.listen
    counter = Counter(gateway)
    clerk = Clerk(gateway, counter.lightning)
    with site(gateway, counter).serving(listen), gateway.database.bells.listening("web") as bell:
        daemon.say_ready(listen)
        await daemon.together(counter.run(bell), clerk.run(bell()), housekeeping.run(gateway))
