"""Routes that only pass a request on to the gateway, and its answer back."""

from pydantic import RootModel

from inboxd.link import Link, OfflineError
from tollkit.http import HttpError, Request, Response, json_response

# No fractions and no nesting, so that both ends write the signed JSON alike.
_Params = RootModel[dict[str, str | int | bool | None]]


async def relay(link: Link, method: str, request: Request, **in_path: str) -> Response:
    given = request.json(_Params).root if request.has_body else {}
    try:
        result = await link.call(method, given | in_path)
    except OfflineError as error:
        raise HttpError(503, str(error)) from None
    return json_response(result.body, result.status)
