"""Every call that an owner can make. See docs/protocol.md."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pydantic import ValidationError

from policyd.owners import addresses
from policyd.owners.visit import Body, ById, Params, RefusalError, Visit
from tollkit.validation import first_error


class _Method(NamedTuple):
    params: type[Params]
    serve: Callable[[Visit, Any], Body]
    status: int = 200


_METHODS = {
    "addresses.list": _Method(Params, addresses.list_live),
    "addresses.create": _Method(addresses.Wanted, addresses.create, 201),
    "addresses.revoke": _Method(ById, addresses.revoke),
}


def serve(visit: Visit, name: str, params: Body) -> tuple[int, Body]:
    """Raises RefusalError, so that the transaction is rolled back."""
    method = _METHODS.get(name)
    if method is None:
        raise RefusalError(501, f"this gateway does not know {name[:80]}")
    try:
        given = method.params.model_validate(params)
    except ValidationError as error:
        raise RefusalError(400, first_error(error)) from None
    return method.status, method.serve(visit, given)
