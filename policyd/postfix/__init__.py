"""Reads the host's Postfix, through its own programs, so that the admin keeps nothing twice."""
