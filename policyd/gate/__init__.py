"""The decision: a pure function of facts, with no network, database or clock."""
