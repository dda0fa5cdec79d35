"""What the owner of a mailbox can do at the gateway."""
