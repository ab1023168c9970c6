"""A message names the argument for a caller in Python, and the flag for a command's user."""

import ast
import re
from pathlib import Path

import factory
import pytest
from factory.cli.flags import with_flags
from harness import refusal, run

PACKAGE = Path(factory.__file__).parent
FLAG = re.compile(r"(?<![-\w])(--[a-z]|-[no]\b)")
# A whole command is typed in a shell, whoever is told of it.
COMMAND = re.compile(r"(`|Run: |Next: )(factory|pip|srun) [^`]*")
OTHER_PROGRAMS_ARGUMENTS = {"-n", "-o", "--version", "--library", "-Wl,--as-needed"}


def texts(path):
    """Each string, with an f-string as one."""
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    joined = [node for node in nodes if isinstance(node, ast.JoinedStr)]
    parts = {part for node in joined for part in node.values}
    for node in joined:
        yield "".join(
            getattr(p, "value", "") if type(p) is ast.Constant else "X" for p in node.values
        )
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in parts:
            yield node.value


def test_only_the_commands_spell_a_flag():
    spelt = [
        f"{path.relative_to(PACKAGE)}: {text}"
        for path in PACKAGE.rglob("*.py")
        if path.parent.name not in ("cli", "exported")  # the second is a script with its own flags
        for text in texts(path)
        if text not in OTHER_PROGRAMS_ARGUMENTS and FLAG.search(COMMAND.sub("", text))
    ]
    assert spelt == []


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("Give `junction_potential=`, in mV.", "Give --junction-potential, in mV."),
        ('Use `engine="neuron"` or `audit=0`', "Use --engine neuron or --audit 0"),
        ("`refine=True` and `from_run=`", "--refine and --from"),
        ('`overrides={"cell.path": "L5"}`', "--set cell.path=L5"),
        ("the model `wiring`, a=b", "the model `wiring`, a=b"),
    ],
)
def test_arguments_become_flags(written, shown):
    assert with_flags(written) == shown


def test_one_fault_is_worded_for_each_caller(tmp_path):
    with pytest.raises(factory.FactoryError, match=r"^`seed=` must be"):
        factory.generate_dataset("hh-7", 8, tmp_path / "data", seed=-1)
    assert "--seed must be" in refusal("generate", "hh-7", "-n8", "-o", tmp_path / "d", "--seed=-1")


def test_the_version():
    assert re.match(r"\d+\.\d+", factory.__version__)
    assert run("--version", check=True).stdout == f"factory {factory.__version__}\n"
