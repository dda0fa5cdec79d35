"""Serves the pay page and the API, watches for payments, sends letters and expires holds."""

from policyd import housekeeping
from policyd.gateway import Gateway
from policyd.letters.clerk import Clerk
from policyd.letters.compose import Composer
from policyd.payments.cashier import Cashier
from policyd.payments.lnd import Lnd
from policyd.web.clients import Throttle
from policyd.web.pay_page import PayPage
from policyd.web.registration import Registrar
from policyd.web.site import site
from tollkit import daemon


async def serve(gateway: Gateway) -> None:
    config, database, keyring = gateway.config, gateway.database, gateway.keyring
    rail = Lnd(config.lnd)
    cashier = Cashier(database, rail)
    composer = Composer(config.letters.dkim_selector, keyring.dkim_key())
    clerk = Clerk(config, database, composer, cashier)
    throttle = Throttle(config.registration.attempts_per_hour, gateway.clock)
    registrar = Registrar(config, database, keyring.public_key(), throttle)
    api = site(PayPage(database, rail.name), registrar)
    with api.serving(config.web.listen), database.bells.listening("web") as bell:
        daemon.say_ready(config.web.listen)
        try:
            await daemon.together(cashier.run(bell), clerk.run(bell()), housekeeping.run(gateway))
        finally:
            await rail.close()
