"""The scripts behind the manual's figures take minutes, so this only checks that the names they use still exist."""

import ast
import inspect
import pkgutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.parametrize(
    "script", sorted([*ROOT.glob("scripts/*.py"), *ROOT.glob("recipes/*.py")]), ids=lambda p: p.stem
)
def test_a_script_finds_what_it_takes_from_the_package(script):
    nodes = list(ast.walk(ast.parse(script.read_text(encoding="utf-8"))))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("zosga_torch")]
    imported = {
        name.asname or name.name: pkgutil.resolve_name(f"{node.module}.{name.name}")
        for node in imports
        for name in node.names
    }
    modules = {name: value for name, value in imported.items() if inspect.ismodule(value)}
    uses = [node for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) in modules]
    assert [ast.unparse(node) for node in uses if not hasattr(modules[node.value.id], node.attr)] == []
