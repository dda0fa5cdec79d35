"""A stand-in for Stripe: its HTTP API, a hosted checkout page, and signed webhooks."""
