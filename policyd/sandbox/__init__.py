"""A whole mail system on loopback, for trying and testing mailtoll."""
