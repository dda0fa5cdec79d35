"""The recipient's daemon: receives mail from the gateway and serves it to its owner."""
