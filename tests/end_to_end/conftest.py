import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.sandbox import Running


@pytest.fixture(scope="module")
def sandbox(request, tmp_path_factory):
    """One for each module, with the module's SETTINGS."""
    changes = getattr(request.module, "SETTINGS", ())
    with Running.up(tmp_path_factory.mktemp("sandbox"), *changes) as running:
        yield running


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=30_000)
    quiet = ["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
