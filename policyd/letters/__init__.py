"""The mail that the gateway writes itself: notices, receipts and failure reports."""
