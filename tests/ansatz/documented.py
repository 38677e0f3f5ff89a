"""The topology and the basis that docs/topologies.md adds, taken from that page."""

import ast
import re
from pathlib import Path

_PAGE = (Path(__file__).parents[2] / "docs" / "topologies.md").read_text(encoding="utf-8")
_CODE = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", _PAGE, flags=re.DOTALL)))
_CODE.body = [node for node in _CODE.body if isinstance(node, ast.Import | ast.ImportFrom | ast.ClassDef)]
_DEFINED = {"__name__": __name__}
exec(compile(_CODE, "topologies.md", "exec"), _DEFINED)

Pyramid, Sines = _DEFINED["Pyramid"], _DEFINED["Sines"]
