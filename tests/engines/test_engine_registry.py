"""The registry alone decides anything by an engine's name."""

import ast
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import factory
import pytest
from factory.engines import registry

NAMES, CONSTANTS = registry.engine_names(), {"AUTO", "FAST", "REFERENCE"}


def decisions_by_name(source):
    """Return the lines that compare with an engine's name, or look something up by one."""

    def is_a_name(node, names=NAMES):
        if isinstance(node, ast.Tuple | ast.List | ast.Set):
            return any(is_a_name(item, names) for item in node.elts)
        if isinstance(node, ast.Constant):
            return node.value in names
        return ast.unparse(node).rpartition(".")[2] in CONSTANTS

    def holds_a_name(node):
        return ast.unparse(node).endswith(("engine", "engine.name"))

    def decides(node):
        match node:
            case ast.Compare(left=left, comparators=others):
                sides = [left, *others]
                # "auto" is a choice of other options too, and "neuron" the name of a package.
                if any(map(holds_a_name, sides)):
                    return any(is_a_name(each, {"auto", *NAMES}) for each in sides)
                is_search = isinstance(node.ops[0], ast.In | ast.NotIn)
                return any(map(is_a_name, others if is_search else sides))
            case ast.Subscript(slice=key) | ast.MatchValue(value=key):
                return is_a_name(key) or (isinstance(node, ast.Subscript) and holds_a_name(key))
            case ast.Dict(keys=keys):
                return any(map(is_a_name, filter(None, keys)))
        return False

    return [node.lineno for node in ast.walk(ast.parse(source)) if decides(node)]


@pytest.mark.parametrize(
    "line",
    [
        'model.engine == "vector"',
        'engine != "auto"',
        "kind is registry.REFERENCE",
        'kind in ("neuron", "other")',
        'costs["neuron"]',
        "costs[column.engine.name]",
        '{"vector": 32}',
        'match kind:\n case "neuron": pass',
    ],
)
def test_the_search_sees_each_way_of_asking(line):
    assert decisions_by_name(line)


def test_nothing_outside_engines_decides_by_an_engines_name():
    package = Path(factory.__file__).parent
    found = [
        f"{path.relative_to(package)}:{line}"
        for path in package.rglob("*.py")
        if not path.is_relative_to(package / "engines")
        for line in decisions_by_name(path.read_text("utf-8"))
    ]
    assert found == []


def test_the_registry_imports_no_engine():
    code = "import sys, factory.engines.registry; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = [name for name in loaded if name.startswith(("neuron", "factory.engines."))]
    assert heavy == ["factory.engines.registry"]


@pytest.mark.parametrize("name", ["auto", "vector"])
def test_a_name_is_given_once(name):
    with pytest.raises(ValueError, match="is taken"):
        registry.register(SimpleNamespace(name=name))


def test_a_dataset_stays_in_neuron_unless_another_engine_is_named():
    asked = [registry.engine_to_reopen(stored) for stored in ("neuron", "vector", "python")]
    assert asked == ["neuron", "auto", "auto"]
    assert registry.engine_to_reopen("neuron", "vector") == "vector"
