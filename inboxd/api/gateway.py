"""The routes for what the gateway keeps: the waiting list, sign-up addresses, and whose key."""

from pydantic import BaseModel, RootModel

from inboxd.desk import Desk
from inboxd.refusals import InvalidError
from pipe_transport.wire.keys import PublicKey
from tollkit.http import Handler, Request, Response, json_response

# No fractions and no nesting, so that both ends write the signed JSON alike.
_Params = RootModel[dict[str, str | int | bool | None]]


class _Release(BaseModel):
    whitelist: bool = False


class _Transfer(BaseModel):
    pubkey: str
    force: bool = False


def relay(method: str) -> Handler:
    """A route that only passes a request on to the gateway, and its answer back."""

    async def relayed(desk: Desk, request: Request, **in_path: str) -> Response:
        given = request.json(_Params).root if request.has_body else {}
        result = await desk.link.call(method, given | in_path)
        return json_response(result.body, result.status)

    return relayed


async def status(desk: Desk, _request: Request) -> Response:
    return json_response(
        {
            "address": str(desk.config.gateway.address),
            "pubkey": desk.keys.current.public.hex,
            "gatewayPubkey": desk.link.gateway.hex,
            "connected": desk.link.is_connected,
            "connectionProblem": desk.link.trouble,
            "whitelistSynced": desk.link.is_synced,
            "lastError": desk.link.last_error,
        }
    )


async def release(desk: Desk, request: Request, hold_id: str) -> Response:
    also = request.has_body and request.json(_Release).whitelist
    return json_response(await desk.release(hold_id, and_whitelist=also))


async def drop(desk: Desk, _request: Request, hold_id: str, block: bool) -> Response:
    return json_response(await desk.drop(hold_id, and_block=block))


async def rotate_key(desk: Desk, _request: Request) -> Response:
    return json_response(await desk.rotate_key())


async def transfer(desk: Desk, request: Request) -> Response:
    given = request.json(_Transfer)
    try:
        key = PublicKey.parse(given.pubkey)
    except ValueError as error:
        raise InvalidError(f"pubkey: {error}") from None
    return json_response(await desk.ask("key.transfer", pubkey=key.hex, force=given.force))
