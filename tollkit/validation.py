"""Pydantic's errors, as one sentence for whoever sent the JSON."""

from pydantic import ValidationError


def first_error(error: ValidationError) -> str:
    first = error.errors(include_input=False)[0]
    where = ".".join(map(str, first["loc"]))
    what = first["msg"].removeprefix("Value error, ")
    return (f"{where}: {what}" if where else what)[:300]
