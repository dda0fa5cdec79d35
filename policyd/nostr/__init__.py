"""Mail to npub1...@ as direct messages, and the plans that improve on that. See docs/nostr.md."""
