import pytest

from tests.support.servers import free_endpoint
from tollkit.endpoints import Unix, is_answering, listening
from tollkit.problems import Problem


def test_the_socket_of_a_dead_process_is_replaced_but_not_that_of_a_live_one(sockets):
    endpoint = Unix(sockets / "s")
    with listening(endpoint):
        pass
    with listening(endpoint):
        with pytest.raises(Problem, match="already in use"), listening(endpoint):
            pass
        assert is_answering(endpoint)
        assert endpoint.path.stat().st_mode & 0o777 == 0o600


def test_a_file_in_a_sockets_place_is_kept(sockets):
    (sockets / "s").write_text("precious")
    with pytest.raises(Problem, match="cannot listen"), listening(Unix(sockets / "s")):
        pass
    assert (sockets / "s").read_text() == "precious"


def test_a_port_in_use_is_named():
    endpoint = free_endpoint()
    with listening(endpoint), pytest.raises(Problem, match=str(endpoint)), listening(endpoint):
        pass


def test_an_unknown_group_is_named(sockets):
    with pytest.raises(Problem, match="group no-such"), listening(Unix(sockets / "s"), "no-such"):
        pass
