"""The pay page and the gateway's HTTP API."""
