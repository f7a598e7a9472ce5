"""The console in a real Chromium. A test fails if its page throws, or breaks the security policy.

The fixtures last a module, because Playwright keeps an event loop running while it is open.
"""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.served import key_file, served
from tests.support.websites import website

PATIENCE_MILLISECONDS = 30_000

expect.set_options(timeout=PATIENCE_MILLISECONDS)


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("no browser: install Debian's chromium package")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="module")
def site():
    with website() as running:
        yield running


@pytest.fixture(scope="module")
def console_network(browser, site, tmp_path_factory):
    folder = tmp_path_factory.mktemp("console")
    with served(
        folder, 3, replicas=1, key_file=key_file(folder), allow_fetch=(site.url + "/open/",)
    ) as running:
        yield running


@pytest.fixture
def atlas(console_network):
    """A client of an empty network of three nodes."""
    return console_network.emptied()


@pytest.fixture
def page(browser, atlas):
    """A new profile's tab. `page.goto("/#/query")` reaches the network of `atlas`."""
    faults = []

    def logged(message):
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    with browser.new_context(base_url=atlas.url, viewport={"width": 1200, "height": 800}) as context:
        context.set_default_timeout(PATIENCE_MILLISECONDS)
        tab = context.new_page()
        tab.on("pageerror", faults.append)
        tab.on("console", logged)
        yield tab
    assert not faults
