"""What the site adds to the repository's plain Markdown, so that no page needs Sphinx's markup or a list of its own.

- A README's table of pages becomes its part of the menu.
- Each script in `examples` becomes a page, with its picture from `docs/images`, and joins the gallery.
- A line `<!-- frame: FILE -->` shows the HTML file that its page's Python blocks write.
"""

import ast
import contextlib
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

ROOT = Path(__file__).parents[2]
_FIRST_CELL = re.compile(r"^\|(.*?)\|", re.MULTILINE)
_PAGE_LINK = re.compile(r"\]\(([^)#]*)\.md\)")
_FRAME = re.compile(r"^<!-- frame: (\S+) -->$", re.MULTILINE)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", _complete)
    app.connect("build-finished", _add_index)
    return {"parallel_read_safe": True}


def _complete(app: Sphinx, name: str, source: list[str]) -> None:
    path, text = Path(app.env.doc2path(name)), source[0]
    if path.suffix == ".py":
        text = _example(path)
    elif name == "examples/README":
        scripts = sorted(path.parent.glob("*.py"), key=lambda script: (not _picture(script), script))
        for script in scripts:
            app.env.note_dependency(script)
        text += _gallery(scripts) + _menu([script.stem for script in scripts])
    elif path.name == "README.md":
        text += _menu([page for cell in _FIRST_CELL.findall(text) for page in _PAGE_LINK.findall(cell)])
    if _FRAME.search(text):
        _run(text, path, Path(app.outdir, name).parent)
        text = "---\nhide-toc: true\n---\n" + _FRAME.sub(_frame, text)
    source[0] = text


def _menu(pages: list[str]) -> str:
    return "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def _parts(script: Path) -> tuple[str, str, str]:
    """Return a script's title, which is the first sentence of its docstring; the rest of that; and its code."""
    text = script.read_text("utf-8")
    module = ast.parse(text)
    title, rest = re.split(r"(?<=[.?])\s+|\Z", ast.get_docstring(module) or script.name, maxsplit=1)
    code = "\n".join(text.splitlines()[module.body[0].end_lineno :]) if rest else text
    return title.removesuffix("."), rest, code.strip()


def _picture(script: Path) -> str:
    """Return Markdown for the picture that a script saves, if the manual has it."""
    picture = f"docs/images/{script.stem}.png"
    return f"![The picture that {script.name} saves](/{picture})" if (ROOT / picture).exists() else ""


def _example(script: Path) -> str:
    title, description, code = _parts(script)
    download = f"{{download}}`Download {script.name} <{script.name}>`"
    return f"# {title}\n\n{description}\n\n{_picture(script)}\n\n````python\n{code}\n````\n\n{download}\n"


def _gallery(scripts: list[Path]) -> str:
    return "".join(
        f"\n## [{_parts(script)[0]}]({script.name})\n\n{_picture(script)}\n" for script in scripts if _picture(script)
    )


def _run(text: str, page: Path, folder: Path) -> None:
    """Run a page's Python blocks in the folder where its HTML will be."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL))
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(folder):
        exec(compile(code, page, "exec"), {})
        for file in _FRAME.findall(text):
            if not Path(file).is_file():
                raise FileNotFoundError(f"{page} has a frame for {file}, which its Python does not write")


def _frame(marker: re.Match[str]) -> str:
    return (
        f'<iframe class="live" title="A live page" src="{marker[1]}"></iframe>\n'
        f'<p><a href="{marker[1]}">Open it in the whole window</a></p>'
    )


def _add_index(app: Sphinx, error: Exception | None) -> None:
    """A web server looks for index.html."""
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))
