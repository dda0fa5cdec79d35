"""Gathers the facts for the decision, and carries out its verdict."""
