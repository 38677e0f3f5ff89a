"""The Python blocks of each page run from top to bottom."""

import re
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import qtnvi
from qtnvi.errors import MissingExtraError

ROOT = Path(__file__).parents[1]
MANUAL = [ROOT / "README.md"]
MANUAL += [page for folder in ("docs", "docs/howto", "examples") for page in sorted(ROOT.glob(f"{folder}/*.md"))]
PAGES = {
    str(page.relative_to(ROOT)): "\n".join(blocks)
    for page in MANUAL
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL))
}
OPTIONAL = {"arviz", "dask", "distributed", "jax", "numpyro", "plotly", "pymc", "pyro"}
"""What the extras bring. Any other module that is missing is a mistake in the page."""


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs(page, tmp_path, monkeypatch):
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    monkeypatch.chdir(tmp_path)
    try:
        exec(compile(PAGES[page], page, "exec"), vars(module))
    except MissingExtraError as error:
        pytest.skip(f"{page} needs an extra: {error}")
    except ModuleNotFoundError as error:
        if error.name not in OPTIONAL:
            raise
        pytest.skip(f"{page} needs an extra: {error}")
    finally:
        plt.close("all")
    assert vars(module)["q"].report.reliable


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", (ROOT / "docs/api.md").read_text("utf-8")))))
    members = [name for kind in (qtnvi.Density, qtnvi.Target) for name in dir(kind) if not name.startswith("_")]
    assert {*qtnvi.__all__, *qtnvi.targets.__all__, *qtnvi.interop.__all__, *members} <= listed


def test_the_reference_has_every_public_name():
    listed = re.findall(r"\.\. auto\w+:: qtnvi\.(\w+)$", (ROOT / "docs/reference.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(qtnvi.__all__)


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_a_page_links_to_what_exists(page):
    for path, heading in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / path if path else page
        assert linked.exists(), path
        if heading:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), flags=re.MULTILINE)
            assert heading in [re.sub(r"[^\w-]", "", each.lower().replace(" ", "-")) for each in headings]
