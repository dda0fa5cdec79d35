"""Mail from the gateway to senders: notices, receipts, and word of what went wrong."""
