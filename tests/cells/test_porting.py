"""Old .mod files compile from a ported copy, and others keep their text."""

import subprocess
import sys

import factory
import pytest
from factory.cells.mechanisms import compile_mechanisms, mod_files_in, portable_text, ported
from factory.cells.porting import port
from harness import MODELS

DATED = MODELS / "old/dated.mod"
USE = """
import sys
from neuron import h
h.nrn_load_dll(sys.argv[1])
soma = h.Section()
soma.insert("dated")
soma.cao = 3
ours, twin = h.Random(), h.Random()
for stream in (ours, twin):
    stream.MCellRan4(5, 5)
    stream.uniform(0, 1)
mechanism = soma(0.5).dated
mechanism.use(ours)
assert mechanism.pick() == twin.repick() == mechanism.again(h.ref(0.0))
assert 0 < mechanism.unseeded() < 1
assert mechanism.last(h.Vector([4, 5, 6])) == 6
h.finitialize(-60)
assert abs(mechanism.i - 1e-4 * (-60 + 70 - 3)) < 1e-12
"""


def test_a_ported_file_compiles_and_does_what_it_did():
    before = DATED.read_bytes()
    subprocess.run([sys.executable, "-c", USE, compile_mechanisms([DATED]).binary], check=True)
    assert DATED.read_bytes() == before and list(DATED.parent.iterdir()) == [DATED]


def test_porting_is_recorded_and_keeps_line_numbers():
    (note,) = ported([DATED, *mod_files_in(MODELS / "kitchen"), MODELS / "faulty/fault.mod"])
    assert "dated.mod" in note and "C declarations" in note and "ion variable cao" in note
    text = portable_text(DATED)
    assert port(text)[0].count("\n") == text.count("\n")
    assert port(port(text)[0]) == (port(text)[0], [])


@pytest.mark.parametrize(
    "text",
    [
        "VERBATIM\n#ifndef NRN_VERSION_GTEQ_8_2_0\nvoid* nrn_random_arg(int);\n#endif\nENDVERBATIM",
        "VERBATIM\ndouble nrn_random_pick(void* r);\n// void* vector_arg();\nENDVERBATIM",
        "COMMENT\nVERBATIM\nvoid* vector_arg();\nENDVERBATIM\nENDCOMMENT",
        "NEURON { USEION ca READ cai }\nCONSTANT { cao = 2 : cai = 1\n}",
    ],
)
def test_what_compiles_is_not_ported(text):
    assert port(text) == (text, [])


def test_an_include_in_a_comment_need_not_exist(tmp_path):
    path = tmp_path / "a.mod"
    path.write_text(text := 'COMMENT\nINCLUDE "b.inc"\nINCLUDE "a.mod"\nENDCOMMENT\n')
    assert portable_text(path) == text + "\n"
    (tmp_path / "b.inc").write_text("COMMENT\nx\nENDCOMMENT")  # it would end the comment early
    assert portable_text(path) == text + "\n"
    (tmp_path / "b.inc").write_text("x")  # stored hashes cover this form
    assert portable_text(path).startswith("COMMENT\nx\n")
    path.write_text(': no COMMENT here\nINCLUDE "gone.inc"\nCOMMENT\nENDCOMMENT\n')
    with pytest.raises(factory.FactoryError, match=r"gone\.inc"):
        portable_text(path)
