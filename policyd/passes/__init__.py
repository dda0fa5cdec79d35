"""The free ways in that a sender proves: tokens, replies, identity and work. See docs/passes.md."""
