"""The countries whose clients get no more than the free tier."""

from ipaddress import IPv4Address, IPv6Address
from typing import Any

import maxminddb

from policyd.config.nostr import Nostr
from tollkit.problems import Problem

_EU = "AT BE BG CY CZ DE DK EE ES FI FR GR HR HU IE IT LT LU LV MT NL PL PT RO SE SI SK"


class Countries:
    def __init__(self, settings: Nostr) -> None:
        named = " ".join(settings.blocked_countries)
        self._blocked = frozenset(named.replace("EU", _EU).split())
        self._reader = None
        if self._blocked and (path := settings.country_database):
            try:
                # In memory, because an update of the file would break a mapping of it.
                self._reader = maxminddb.open_database(path, maxminddb.MODE_MEMORY)
            except (OSError, maxminddb.InvalidDatabaseError) as error:
                raise Problem(f"nostr.country_database: cannot read {path} as MMDB") from error

    def blocks(self, client: IPv4Address | IPv6Address | None) -> bool:
        """An address that the database does not know is not blocked."""
        if self._reader is None or client is None:
            return False
        try:
            record: Any = self._reader.get(client) or {}
        except ValueError:  # IPv6, in a database without it
            return False
        country = record.get("country") or record.get("registered_country")
        code = country.get("iso_code") if isinstance(country, dict) else country
        return bool({code, record.get("country_code")} & self._blocked)
