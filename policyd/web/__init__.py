"""The gateway's public HTTP side: the pay page and the registration API."""
