"""The sender's wallet: pays an invoice of the simulated node."""

from pathlib import Path

import grpc
from lndgrpc.compiled import lightning_pb2, lightning_pb2_grpc

from policyd.sandbox.lnd.credentials import Credentials
from tollkit.endpoints import Tcp
from tollkit.problems import Problem

TIMEOUT_SECONDS = 10


def pay(directory: Path, node: Tcp, invoice: str) -> str:
    """Returns the preimage in hex."""
    credentials = Credentials(directory)
    tls = grpc.ssl_channel_credentials(credentials.read("tls.cert"))
    request = lightning_pb2.SendRequest(
        payment_request=invoice.strip().lower().removeprefix("lightning:")
    )
    with grpc.secure_channel(str(node), tls, [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            answer = lightning_pb2_grpc.LightningStub(channel).SendPaymentSync(
                request,
                metadata=[("macaroon", credentials.read("admin.macaroon").hex())],
                timeout=TIMEOUT_SECONDS,
                wait_for_ready=True,
            )
        except grpc.RpcError as error:
            raise Problem(f"the payment failed: {error.details()}") from None
    return str(answer.payment_preimage.hex())
