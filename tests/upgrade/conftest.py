import pytest

from tests.upgrade.releases import RELEASES, Installation


@pytest.fixture(scope="session", params=RELEASES)
def release(request):
    found = Installation.of(request.param)
    assert found.program("mailtoll").exists(), "it is not installed; run `make test-upgrade`"
    return found
