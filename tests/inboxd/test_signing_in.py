from inboxd.api.guard import COOKIE_SECONDS, LINK_SECONDS
from policyd.sandbox.client import http


def test_a_link_signs_one_browser_in_to_the_pages_alone(home, client):
    link, base = home.run("open").output.strip(), client.manifest["inbox"]
    assert http("GET", f"{base}/rules").status == 401
    cookie, _, attributes = http("GET", link).headers["Set-Cookie"].partition(";")
    assert "HttpOnly; SameSite=Strict" in attributes
    assert http("GET", link).status == 401

    def status(method, path, **headers):
        return http(method, base + path, **{"Cookie": cookie} | headers).status

    assert status("GET", "/rules") == 200
    assert status("GET", "/rules", Cookie=cookie[:-1]) == status("GET", "/api/inbox") == 401
    assert status("POST", "/rules", Origin="http://127.0.0.1:1") == 403
    home.ahead = COOKIE_SECONDS
    assert status("GET", "/rules") == 401


def test_a_link_expires(home, client):
    link = home.run("open").output.strip()
    home.ahead = LINK_SECONDS
    assert http("GET", link).status == 401
