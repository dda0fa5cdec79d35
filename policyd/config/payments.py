"""The settings of the rails."""

from tollkit.settings import FilePath, HostPort, Section, written


class Lnd(Section):
    address: HostPort = written("127.0.0.1:10009")
    """LND's gRPC listener."""
    tls_cert: FilePath = written("lnd/tls.cert")
    """LND's certificate."""
    macaroon: FilePath = written("lnd/invoice.macaroon")
    """The invoice macaroon, which cannot spend."""
