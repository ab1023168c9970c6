"""Clock cycles for one node and time step in all lanes, beside what its arithmetic alone needs.

The limit takes every addition and multiplication in the generated code and the solver, two more for
each value from a table, and a core that starts two fused multiply-adds in every cycle. The clock
rate is measured by a chain of integer multiplications, which take three cycles each on x86-64.
"""

import ctypes
import re
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
from common import BBP_CELLS, case, parser, print_header, print_row
from factory.engines.neuron.translator.slow_gates import PERIOD_STEPS
from factory.engines.program import Program
from factory.generate.sampling import Sampler
from factory.models import load_recipe, prepare_model
from peers import timed

SOLVER_OPERATIONS = 15  # in cpp/cable/tree.hpp
OPERATIONS_PER_CYCLE = 4
CHAIN = "unsigned long chain(unsigned long x, long n) { while (n--) x *= x; return x; }"
LINKS, CYCLES_PER_LINK = 10**8, 3


def clock_hz() -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", "-O1", "-shared", "-xc", "-", "-o", library := Path(folder, "chain.so")]
        subprocess.run(command, input=CHAIN, text=True, check=True)
        chain = ctypes.CDLL(str(library)).chain
        return CYCLES_PER_LINK * LINKS / timed(lambda: chain(3, ctypes.c_long(LINKS)))


def operations_per_node(program: Program) -> float:
    counts = []
    for membrane in program.source.split("\nstruct Membrane")[1:]:
        slow, advance, _ = (
            len(re.findall(r"= .* [-+*/] ", code)) + 2 * code.count("curves[")
            for code in re.findall(r"void run\(.*?\n  \}\n", membrane, re.DOTALL)
        )
        counts.append(slow / PERIOD_STEPS + advance)
    return float(np.mean(np.array(counts)[program.kind])) + SOLVER_OPERATIONS


def main() -> None:
    bbp = parser(__doc__).parse_args().bbp
    print_header("Cell", "Nodes", "Lanes", "Cycles", "Arithmetic limit")
    for name in BBP_CELLS[:2]:
        recipe = load_recipe(*case(name, bbp))
        with closing(prepare_model(recipe, "vector")) as model:
            rows = Sampler(recipe.sampling, model.design, 0).rows(range(8 * model.batch_rows))
            seconds = timed(lambda model=model, rows=rows: model.simulate(rows)) / 8
            work = model.nodes * model.design.signals[0].samples
            limit = operations_per_node(model.cells[0].program) / OPERATIONS_PER_CYCLE
            cycles = seconds * clock_hz() / work
            print_row(name, f"{model.nodes:,}", model.batch_rows, f"{cycles:.0f}", f"{limit:.0f}")


if __name__ == "__main__":
    main()
