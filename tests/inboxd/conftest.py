import pytest

from tests.inboxd.home import Home


@pytest.fixture
def home(tmp_path):
    return Home(tmp_path)


@pytest.fixture
def client(home):
    """The API, with no gateway to be reached."""
    with home.serving() as client:
        yield client


@pytest.fixture
def online(home):
    """The API, connected to `home.fake`."""
    with home.serving(connected=True) as client:
        yield client
