"""Joining Postfix to a gateway. `plan` works out the change, and `install` makes it."""

from policyd.wiring.lines import PIPE_COMMAND, Wiring

__all__ = ["PIPE_COMMAND", "Wiring"]
