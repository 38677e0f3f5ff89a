"""Names come through the command line, notebooks and plots as text."""

import csv
import html
import io
import re
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib import font_manager

import qtnvi
from qtnvi.cli import main
from tests import dense

PLAIN = ['a, "b"', "$x^2$", "<script>f()</script>", "=1+1", " @b", "c;=1", "日本語", "معدل النمو", "می\u200cرود", "🎲"]
SPELLED = {"two\nlines": r"two\nlines", "c\rr": r"c\rr", "\x1b[2J": r"\x1b[2J", "\u202eab": r"\u202eab"}
NAMES, SHOWN = [*PLAIN, *SPELLED], [*PLAIN, *SPELLED.values()]


@pytest.fixture(scope="module")
def q():
    return dense.random_density(qtnvi.Chain(1), [2] * len(NAMES), float, names=NAMES)


@pytest.fixture
def run(q, tmp_path, monkeypatch):
    """Run a command on the saved density, with a standard output of some encoding, and return its bytes."""
    q.save(tmp_path / "fit.npz")

    def run(command, *flags, encoding="utf-8"):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), encoding=encoding))
            assert main([command, str(tmp_path / "fit.npz"), *map(str, flags)]) == 0
        return out.buffer.getvalue()

    return run


def test_csv_is_utf8_with_one_cell_for_each_name_and_no_formula(q, run, tmp_path):
    run("sample", "-n", 2, "--seed", 0, "-o", tmp_path / "draws.csv")
    data = run("sample", "-n", 2, "--seed", 0, encoding="cp1252")
    assert data == (tmp_path / "draws.csv").read_bytes()
    header, *rows = csv.reader(io.StringIO(data.decode(), newline=""))
    assert header == [{"=1+1": "'=1+1", " @b": "' @b"}.get(name, name) for name in NAMES]
    assert b'"c;=1"' in data
    np.testing.assert_array_equal(np.array(rows, float), q.sample(2, seed=0))


def test_a_summary_has_one_aligned_line_for_each_name(run):
    lines = run("summary").decode().splitlines()[-len(NAMES) :]
    assert [line[:-60].rstrip() for line in lines] == SHOWN
    assert len(lines[NAMES.index("日本語")]) == len(lines[0]) - 3  # each of these letters takes two columns
    assert rb"\u65e5\u672c\u8a9e" in run("summary", encoding="ascii")


def test_notebook_tables_and_reprs(q):
    for shown in (q.marginal(range(2, 14)), qtnvi.Target(score=abs, dim=12, names=NAMES[2:])):
        cells = re.findall(r"<tr><td[^>]*>(.*?)</td>", shown._repr_html_(), flags=re.DOTALL)
        assert [html.unescape(re.sub("<[^>]*>", "", cell)) for cell in cells[:12]] == SHOWN[2:]
    assert repr(q.marginal(list(SPELLED))).isprintable()


def test_the_interactive_page(q, run, tmp_path):
    pytest.importorskip("plotly", reason='pip install ".[plot]"')
    assert {html.unescape(note.text) for note in q.draw("plotly").layout.annotations} == set(SHOWN)
    run("draw", "-o", tmp_path / "net.html")
    assert b"<script>f()" not in (tmp_path / "net.html").read_bytes()


def test_letters_that_no_font_has_are_spelled_out_and_not_drawn_as_boxes(q, monkeypatch):
    own = [font for font in font_manager.fontManager.ttflist if font.name == "DejaVu Sans"]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    plt.switch_backend("agg")
    drawing, corner = q.draw(), q.plot(["日本語", "معدل النمو"])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        drawing.canvas.draw()
        corner.canvas.draw()
    plt.close("all")
    unfound = {"日本語": r"\u65e5\u672c\u8a9e", "🎲": r"\U0001f3b2"}
    assert {unfound.get(name, name) for name in SHOWN} <= {text.get_text() for text in drawing.axes[0].texts}
    assert (corner.axes[1].get_xlabel(), corner.axes[1].get_ylabel()) == (unfound["日本語"], "معدل النمو")
