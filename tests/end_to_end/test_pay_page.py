"""The pay page in Chromium."""

import io
import shutil

import pytest
import zxingcpp
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from policyd.sandbox.client import invoice_in, link_in
from tests.support.mail import compose, stranger

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        quiet = [
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
        ]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


def held(sandbox, **fields):
    sender = stranger()
    return link_in(sandbox.send(sender, compose(sender, b"the body\r\n", **fields)).reply)


def test_the_qr_code_holds_the_invoice_and_the_page_notices_its_payment(sandbox, browser):
    page = browser.new_page(color_scheme="dark")
    complaints, requests = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(held(sandbox))
    expect(page.get_by_role("heading")).to_have_text("Pay 100 sats to deliver your message")

    [code] = zxingcpp.read_barcodes(Image.open(io.BytesIO(page.screenshot())))
    sandbox.pay(code.text)

    expect(page.get_by_role("heading")).to_have_text("Paid and forwarded")
    assert not complaints
    assert all(url.startswith(sandbox.manifest["web"]) for url in requests)


def test_a_subject_stays_text_and_the_body_is_never_shown(sandbox, browser):
    page = browser.new_page()
    page.goto(held(sandbox, Subject="=?utf-8?q?=3Cb=3Ebold=3C/b=3E=0D=0AX:_y?="))
    expect(page.locator("bdi")).to_have_text("<b>bold</b> X: y")
    assert "the body" not in page.content()


def test_it_works_on_a_phone_without_javascript(sandbox, browser):
    page = browser.new_page(java_script_enabled=False, viewport={"width": 320, "height": 640})
    page.goto(held(sandbox, Subject="x" * 300))
    assert page.locator("main").bounding_box()["width"] <= 320

    sandbox.pay(invoice_in(page.get_by_role("link").get_attribute("href")))

    expect(page.get_by_role("heading")).to_contain_text("Paid")


def test_a_wrong_link_says_so(sandbox, browser):
    page = browser.new_page()
    assert page.goto(held(sandbox)[:-1]).status == 404
    expect(page.get_by_role("heading")).to_have_text("No message has this link")
