"""A stand-in for LND: its gRPC over TLS, its macaroon check and its invoices, with no network."""
