"""How soon the explorer's page redraws during a drag, in Chromium."""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

import qtnvi
from qtnvi.bench.browser import chromium
from qtnvi.bench.runner import Cases, Row

_WINDOW = {"width": 1920, "height": 1400}
"""In pixels. It shows 50 marginals at once, and the page computes only those in view."""

_STOPWATCH = """() => {
    window.redraws = [];
    addEventListener("pointermove", (event) => event.buttons && requestAnimationFrame(() => {
        const channel = new MessageChannel();
        channel.port1.onmessage = () => redraws.push(performance.now() - event.timeStamp);
        channel.port2.postMessage(0);
    }));
}"""
"""A message posted from a frame's callback arrives once that frame is laid out and painted."""
_SETTLED = "() => new Promise((done) => requestAnimationFrame(() => setTimeout(done, 20)))"
_IN_VIEW = "(cards) => cards.filter((card) => card.getBoundingClientRect().top < innerHeight).length"


def cases(quick: bool) -> Cases:
    """One variable is pinned, and then another is dragged across most of its plot."""
    moves = 10 if quick else 30
    chosen = {
        "ring": partial(_drag, partial(_synthetic, "ring", 50), moves),
        "ring, with a joint density open": partial(_drag, partial(_synthetic, "ring", 50), moves, joint=True),
        "X-shape": partial(_drag, partial(_synthetic, "xshape", 50), moves),
        "dense and whitened, from draws": partial(_drag, partial(_whitened, 50), moves),
    }
    if not quick:
        chosen["a long X-shape"] = partial(_drag, partial(_synthetic, "xshape", 1000), moves)
    return chosen


def _synthetic(name: str, dim: int) -> qtnvi.Density:
    return qtnvi.fit(qtnvi.targets.synthetic(name, dim).factored(), seed=0, progress=False)


def _whitened(dim: int) -> qtnvi.Density:
    mixing = torch.tensor(np.eye(dim) + np.random.default_rng(0).normal(size=(dim, dim)) / (2 * dim**0.5))
    return qtnvi.fit(qtnvi.Target(lambda x: -((x @ mixing) ** 2).sum(-1) / 2, dim=dim), seed=0, progress=False)


def _drag(fit: Callable[[], qtnvi.Density], moves: int, joint: bool = False) -> Row:
    q = fit()
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        path, start = Path(folder, "page.html"), time.process_time()
        q.explore().save(path)
        seconds, size = time.process_time() - start, path.stat().st_size
        page = browser.new_context(offline=True, viewport=_WINDOW).new_page()
        page.goto(path.as_uri())
        cards = page.locator(".card[data-mean]")
        cards.nth(40).locator(".area").click()
        for number in (20, 30) if joint else ():
            cards.nth(number).locator(".name").click()
        page.evaluate(_STOPWATCH)
        box = cards.nth(24).locator(".area").bounding_box()
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})
        for number, share in enumerate(np.linspace(0.1, 0.9, moves + 1).tolist()):
            page.mouse.move(box["x"] + share * box["width"], box["y"] + box["height"] / 2)
            if not number:
                page.mouse.down()
            page.evaluate(_SETTLED)
        metrics = {each["name"]: each["value"] for each in session.send("Performance.getMetrics")["metrics"]}
        redraws, in_view = page.evaluate("redraws"), cards.evaluate_all(_IN_VIEW)
    return {
        "dim": q.dim,
        "seconds_to_write": seconds,
        "megabytes": size / 1e6,
        "marginals_in_view": in_view,
        "cpu_ms": 1000 * metrics["TaskDuration"] / len(redraws),
        "median_ms": statistics.median(redraws),
        "slowest_ms": max(redraws),
    }
