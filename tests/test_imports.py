"""Imports point one way, between the package's folders and between its files."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "paradin_petsc").glob("**/*.py")
}


def imported_by(module):
    """The modules that it names in any import statement, be that inside a function or for types only."""
    path = MODULES[module]
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                yield f"{source}.{alias.name}" if f"{source}.{alias.name}" in MODULES else source


def folder_of(module):
    return MODULES[module].parent


def test_the_plugin_imports_nothing_from_the_command():
    command = {module for module in MODULES if module.startswith("paradin_petsc.app")}
    plugin = set(MODULES) - command - {"paradin_petsc.__main__", "paradin_petsc.cli"}
    assert command and plugin
    assert [(module, name) for module in plugin for name in imported_by(module) if name in command] == []


def test_a_script_installed_by_an_older_checkout_finds_the_command(capsys):
    from paradin_petsc.cli.main import main

    assert main(["--version"]) == 0
    assert capsys.readouterr().out.startswith("paradin ")


@pytest.mark.parametrize("unit", [folder_of, str], ids=["folders", "files"])
def test_imports_form_no_circle(unit):
    modules = {module for module, path in MODULES.items() if path.parent.name != "paradin_petsc"}
    needs = {unit(module): set() for module in modules}
    for module in modules:
        needs[unit(module)] |= {unit(name) for name in imported_by(module) if name in modules}
        needs[unit(module)].discard(unit(module))
    assert sum(map(len, needs.values())) > len(needs)
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        pytest.fail(f"these import each other: {' <- '.join(map(str, error.args[1]))}")
