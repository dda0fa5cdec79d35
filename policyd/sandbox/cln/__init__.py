"""Core Lightning, simulated at its JSON-RPC socket."""
