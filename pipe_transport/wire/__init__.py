"""What a gateway and a recipient's daemon agree on. See docs/protocol.md."""
