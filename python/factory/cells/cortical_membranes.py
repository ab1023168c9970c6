"""The published membranes of five cortical e-types (Markram et al. 2015), for grown cells."""

# Along the apical dendrite of a pyramid, and every dendrite of an interneuron, Ih is multiplied by
# 2.087 exp(k x) - 0.8696 at a path distance x.
PYRAMID_IH_PER_UM, INTERNEURON_IH_PER_UM = 0.0031, 0.003
INTERNEURON = "cNAC187"

Membrane = dict[str, float]  # by NEURON's names; conductances in S/cm², times in ms


def _pyramid(soma: list[float], axon: list[float], apical: list[float]) -> dict[str, Membrane]:
    leak, dendrite = {"g_pas": 3e-5, "e_pas": -75.0}, {"cm": 2.0, "gIhbar_Ih": 8e-5}
    return {
        "soma": _named("NaTs2_t SKv3_1 SK_E2 Ca_HVA Ca_LVAst Ih gamma decay", soma) | leak,
        "axon": _named(f"NaTa_t Nap_Et2 K_Pst K_Tst {_SPIKING}", axon) | leak,
        "apic": _named("NaTs2_t SKv3_1 Im", apical) | dendrite | leak,
        "dend": dendrite | leak,
    }


def _named(names: str, values: list[float]) -> Membrane:
    def in_neuron(name: str) -> str:
        if name in ("gamma", "decay"):
            return f"{name}_CaDynamics_E2"
        return name if name.endswith("_pas") else f"g{name}bar_{name}"

    return dict(zip(map(in_neuron, names.split()), values, strict=True))


_SPIKING = "SKv3_1 SK_E2 Ca_HVA Ca_LVAst gamma decay"

# fmt: off
MEMBRANES = {
    "cADpyr229": _pyramid(  # layer 2/3
        [0.926705, 0.102517, 0.099433, 0.000374, 0.000778, 8e-5, 0.000533, 342.544232],
        [3.429725, 0.009803, 0.959296, 0.001035, 0.094971, 0.008085, 0.000306, 0.00005, 0.016713,
         384.114655],
        [0.012009, 0.000513, 0.00074],
    ),
    "cADpyr230": _pyramid(  # layer 4
        [0.999812, 0.283745, 0.002971, 0.000379, 0.006868, 8e-5, 0.002253, 739.416497],
        [3.999904, 0.000056, 0.428834, 0.071166, 0.004779, 0.097244, 0.00086, 0.001612, 0.000502,
         179.044149],
        [0.022874, 0.039967, 0.001],
    ),
    "cADpyr232": _pyramid(  # layer 5
        [0.983955, 0.303472, 0.008407, 0.000994, 0.000333, 8e-5, 0.000609, 210.485284],
        [3.137968, 0.006827, 0.973538, 0.089259, 1.021945, 0.007104, 0.00099, 0.008752, 0.00291,
         287.198731],
        [0.026145, 0.004226, 0.000143],
    ),
    "cADpyr231": _pyramid(  # layer 6
        [0.976885, 0.072929, 0.003869, 0.000459, 0.005592, 8e-5, 0.000996, 873.498863],
        [3.288755, 0.000671, 0.957198, 0.029456, 1.936176, 0.098377, 0.000684, 0.000007, 0.001734,
         103.09139],
        [0.02569, 0.039763, 0.001],
    ),
    INTERNEURON: {  # fast-spiking
        "soma": _named(
            f"NaTs2_t Nap_Et2 K_Pst K_Tst Im {_SPIKING} g_pas e_pas",
            [0.197999, 1e-6, 0.156376, 0.092965, 8e-6, 0.297559, 0.019726, 0.000032, 0.001067,
             0.000511, 731.707637, 0.000091, -62.442793],
        ),
        "axon": _named(
            f"NaTa_t K_Pst K_Tst Im {_SPIKING} g_pas e_pas",
            [3.959764, 0.004729, 0.098908, 0.000999, 0.317363, 0.003442, 3e-6, 0.000015, 0.010353,
             64.27799, 0.000094, -60.21651],
        ),
        "dend": _named(
            "NaTs2_t Nap_Et2 K_Pst K_Tst Im SKv3_1 Ih g_pas e_pas",
            [1e-5, 1e-6, 1e-5, 0.0095, 8e-6, 0.004399, 0.000052, 1e-6, -79.31574],
        ),
    },
}
# fmt: on
