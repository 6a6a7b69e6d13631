"""Imports run one way, among the folders and among the files."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in sorted(ROOT.glob("jaxis/**/*.py"))
}
LAYERS = (
    "errors version io numerics tracing draws laws adapters processes events continuous duality proposals simulation "
    "backward deviations mixtures splitting shifts cross_entropy checks sampling long_run tasks regeneration plot batch"
)
MODELS = ("laws", "adapters", "processes")  # these share the hooks of `Model`


def layer_of(module):
    return [*module.split("."), ""][1]


def imports(sources):
    """For each module, those of `sources` that it imports anywhere: in a function too, or by a name in a string."""

    def targets(node):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            return [name if name in sources else node.module for name in inner]
        if isinstance(node, ast.Call) and re.search(r"(import_module|__import__)$", ast.unparse(node.func)):
            return [argument.value for argument in node.args if isinstance(argument, ast.Constant)]
        return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []

    found = {module: {name for node in ast.walk(tree) for name in targets(node)} for module, tree in sources.items()}
    return {module: names & sources.keys() for module, names in found.items()}


def circle(sources):
    try:
        graphlib.TopologicalSorter(imports(sources)).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def test_imports_run_one_way():
    height = {f"_{layer}": k for k, layer in enumerate(LAYERS.split())}
    private = lambda module: re.match(r"_[a-z]", layer_of(module))
    pairs = [(module, used) for module, names in imports(SOURCES).items() for used in filter(private, names)]
    assert [(a, b) for a, b in pairs if private(a) and height[layer_of(b)] > height[layer_of(a)]] == []


def test_no_files_import_each_other_in_a_circle():
    assert circle(SOURCES) == []


@pytest.mark.parametrize("line", ["import p.a", "from p import a", "from p.a import x", "import_module('p.a')"])
def test_a_circle_through_a_function_is_noticed(line):
    assert circle({"p.a": ast.parse("from p.b import f"), "p.b": ast.parse(f"def f(): {line}")})


def test_no_package_uses_the_underscore_members_of_another():
    defined, used = collections.defaultdict(set), set()
    for module, tree in SOURCES.items():
        package = layer_of(module).lstrip("_")
        package = "models" if package in MODELS else package
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                used.add((node.attr, package))
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[node.attr].add(package)
            for member in node.body if isinstance(node, ast.ClassDef) else ():
                defined[getattr(member, "name", getattr(getattr(member, "target", None), "id", ""))].add(package)
    private = {name for name in defined if re.fullmatch(r"_[a-z_]+[a-z]", name)} - {"_replace"}  # as of a NamedTuple
    assert "_weighs_ends" in private
    assert [(name, package) for name, package in used if name in private and package not in defined[name]] == []
