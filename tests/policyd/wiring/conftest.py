import pytest

from tests.support.bare_postfix import bare_postfix


@pytest.fixture
def host(sockets):
    with bare_postfix(sockets) as it:
        yield it
