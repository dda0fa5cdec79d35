"""A whole gateway on loopback, with everything around it. Production code imports none of this."""
