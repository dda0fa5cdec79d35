import hypothesis
import pytest

from tests.support.dns import LocalDns
from tests.support.gateway import LocalGateway
from tests.support.servers import short_directory

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def dns(tmp_path):
    with LocalDns.running(tmp_path / "dns.txt") as server:
        yield server


@pytest.fixture
def sockets():
    with short_directory() as directory:
        yield directory


@pytest.fixture
def make_gateway(tmp_path, dns, sockets):
    """Takes settings by section: make_gateway(gate={"unpaid": "hold"})."""
    return lambda **sections: LocalGateway.create(tmp_path, dns, sockets, sections)


@pytest.fixture
def gateway(make_gateway):
    return make_gateway()
