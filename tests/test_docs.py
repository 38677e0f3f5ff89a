"""The Python blocks of each page run from top to bottom."""

import re
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from qtnvi.errors import MissingExtraError

ROOT = Path(__file__).parents[1]
PAGES = {
    str(page.relative_to(ROOT)): "\n".join(blocks)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL))
}


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs(page, tmp_path, monkeypatch):
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    monkeypatch.chdir(tmp_path)
    try:
        exec(compile(PAGES[page], page, "exec"), vars(module))
    except (ModuleNotFoundError, MissingExtraError) as error:
        pytest.skip(f"{page} needs an extra: {error}")
    finally:
        plt.close("all")
    assert vars(module)["q"].report.reliable
