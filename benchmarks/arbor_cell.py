"""A NEURON cell copied into Arbor: a cylinder and a control volume for each segment.

Blue Brain channels come from Arbor's own catalogue. Arbor's NMODL has no TABLE and no
derivimplicit, so the built-in channels are written out here in its dialect.
"""

import shutil
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

import arbor
import numpy as np
from arbor import units
from factory.cells.formats.blue_brain import BlueBrainFormat
from factory.cells.sources import CellSource
from factory.engines.neuron.cell.cell import Cell
from factory.engines.neuron.cell.targets import variables_of
from factory.support.cache import cached
from neuron import h

_RENAMED = {"Ca": "Ca_HVA", "gCabar": "gCa_HVAbar", "na": "nav", "ca": "cav"}


def _linoid(rate: float, x: str, k: float) -> str:
    return f"{rate * k}*exprelr(-({x})/{k})"


# Ion, gating product, and for each gate: alpha, beta and the steady state.
_CHANNELS = {
    "nav": ("na", "m*m*m*h", {
        "m": (_linoid(0.182, "v+shift+35", 9), _linoid(0.124, "-v-shift-35", 9), "a/(a+b)"),
        "h": (_linoid(0.024, "v+shift+50", 5), _linoid(0.0091, "-v-shift-75", 5),
              "1/(1+exp((v+shift+65)/6.2))"),
    }),
    "kv": ("k", "n", {"n": (_linoid(0.02, "v-25", 9), _linoid(0.002, "25-v", 9), "a/(a+b)")}),
    "km": ("k", "n", {"n": (_linoid(0.001, "v+30", 9), _linoid(0.001, "-v-30", 9), "a/(a+b)")}),
    "kca": ("k", "n", {"n": ("0.01*cai", "0.02", "a/(a+b)")}),
    "cav": ("ca", "m*m*h", {
        "m": (_linoid(0.055, "v+27", 3.8), "0.94*exp(-(v+75)/17)", "a/(a+b)"),
        "h": ("0.000457*exp(-(v+13)/50)", "0.0065/(1+exp(-(v+15)/28))", "a/(a+b)"),
    }),
}  # fmt: skip

_SHELL = """NEURON {
SUFFIX cad
USEION ca READ ica WRITE cai
RANGE depth, decay
}
PARAMETER { depth = 0.1 decay = 200 }
STATE { cai }
INITIAL {
cai = 1e-4
}
BREAKPOINT {
SOLVE shell METHOD cnexp
}
DERIVATIVE shell {
LOCAL influx
influx = max(0, -ica*0.0518213/depth)
cai' = influx + (1e-4 - cai)/decay
}
"""


def _channel(name: str) -> str:
    ion, product, gates = _CHANNELS[name]
    phi = 2.3 ** ((h.celsius - 23) / 10)
    rates = {x: f"a = {a}\nb = {b}\nsteady = {s}\n" for x, (a, b, s) in gates.items()}
    start = "".join(f"{rates[x]}{x} = steady\n" for x in gates)
    step = "".join(f"{rates[x]}{x}' = (steady - {x})*{phi}*(a + b)\n" for x in gates)
    calcium = "USEION ca READ cai" if name == "kca" else ""
    return f"""NEURON {{
SUFFIX {name}
USEION {ion} READ e{ion} WRITE i{ion}
{calcium}
RANGE gbar
}}
CONSTANT {{ shift = {h.shift_na} }}
PARAMETER {{ gbar = 0 }}
STATE {{ {" ".join(gates)} }}
INITIAL {{\nLOCAL a, b, steady\n{start}}}
BREAKPOINT {{\nSOLVE gates METHOD cnexp\ni{ion} = {1e-4 * phi}*gbar*{product}*(v - e{ion})\n}}
DERIVATIVE gates {{\nLOCAL a, b, steady\n{step}}}
"""


def properties_of(source: CellSource) -> Any:
    properties = arbor.neuron_cable_properties()
    properties.set_property(Vm=h.v_init * units.mV, tempK=h.celsius * units.Celsius)
    if isinstance(source.format, BlueBrainFormat):
        properties.catalogue.extend(arbor.bbp_catalogue(), "")
        properties.set_ion(
            "ca", valence=2, int_con=5e-5 * units.mM, ext_con=2 * units.mM, method="nernst/x=ca"
        )
        return properties
    texts = {name: _channel(name) for name in _CHANNELS} | {"cad": _SHELL}

    def build(folder: Path) -> None:
        for name, text in texts.items():
            (folder / f"{name}.mod").write_text(text)
        builder = Path(sysconfig.get_path("scripts"), "arbor-build-catalogue")
        subprocess.run(
            [builder, "--cxx", shutil.which("c++"), "mainen", "."],
            cwd=folder,
            check=True,
            stdout=subprocess.DEVNULL,
        )

    folder = cached("arbor", [arbor.__version__, *texts.values()], build)
    properties.catalogue.extend(arbor.load_catalogue(str(folder / "mainen-catalogue.so")), "")
    properties.set_ion("ca", valence=2, int_con=1e-4 * units.mM, rev_pot=140 * units.mV)
    return properties


def copy_cell(cell: Cell, current_na: np.ndarray, dt_ms: float) -> tuple[Any, str]:
    """The cell with its electrode, and the soma's centre."""
    tree, decor, last = arbor.segment_tree(), arbor.decor(), {}
    soma = cell.region("soma")[0]
    for section in soma.wholetree():
        parent = last[section.parentseg().sec] if section.parentseg() else arbor.mnpos
        for segment in section:
            length_um = section.L / section.nseg
            radius_um = segment.area() / (2 * np.pi * length_um)
            ends = (arbor.mpoint(x, 0, 0, radius_um) for x in (0, length_um))
            parent = last[section] = tree.append(parent, *ends, tag=1)
            _paint(decor, f"(segment {parent})", section, segment)
    centre = "(on-components 0.5 (segment 0))"
    envelope = [(i * dt_ms * units.ms, value * units.nA) for i, value in enumerate(current_na)]
    decor.place(centre, arbor.i_clamp(envelope))
    policy = arbor.cv_policy_every_segment()
    return arbor.cable_cell(tree, decor, arbor.label_dict(), policy), centre


def _paint(decor: Any, region: str, section: Any, segment: Any) -> None:
    decor.paint(region, cm=segment.cm * units.uF / units.cm2, rL=section.Ra * units.Ohm * units.cm)
    for name in (mechanism.name() for mechanism in segment):
        if name in ("na_ion", "k_ion"):
            ion = name.removesuffix("_ion")
            decor.paint(region, ion=ion, rev_pot=getattr(segment, f"e{ion}") * units.mV)
        elif name == "pas":
            decor.paint(region, arbor.density(f"pas/e={segment.e_pas}", g=segment.g_pas))
        elif name != "ca_ion":
            names = variables_of(name, 1)
            values = {_RENAMED.get(key, key): getattr(segment, names[key]) for key in names}
            decor.paint(region, arbor.density(_RENAMED.get(name, name), values))
