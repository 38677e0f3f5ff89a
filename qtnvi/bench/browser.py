"""A real browser, for measuring and testing pages."""

import contextlib
import shutil
from collections.abc import Iterator
from typing import Any

from qtnvi.errors import PathError, import_extra

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextlib.contextmanager
def chromium() -> Iterator[Any]:
    """Give playwright's handle on the system's Chromium, with no window and none of its own traffic."""
    api = import_extra("playwright.sync_api", "browser")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        raise PathError("there is no chromium on PATH; install it with the system's package manager")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()
