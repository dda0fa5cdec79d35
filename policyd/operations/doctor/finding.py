from typing import Literal, NamedTuple


class Finding(NamedTuple):
    level: Literal["fault", "warning"]
    what: str
    fix: str


def fault(what: str, fix: str) -> Finding:
    """Mail is lost, held up or let through."""
    return Finding("fault", what, fix)


def warning(what: str, fix: str) -> Finding:
    return Finding("warning", what, fix)
