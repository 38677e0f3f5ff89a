import ast
from pathlib import Path

import qtnvi

LAYERS = ["errors", "reading", "display", "resources", "variables", "basis", "network", "ansatz", "targets", "density"]
LAYERS += ["training", "plotting", "facade", "interop", "bench", "cli"]


def test_imports_point_one_way():
    root = Path(qtnvi.__file__).parent
    for file in root.rglob("*.py"):
        if (own := file.relative_to(root).parts[0].removesuffix(".py")).startswith("__"):
            continue
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("qtnvi."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(own), f"{file} imports {node.module}"
