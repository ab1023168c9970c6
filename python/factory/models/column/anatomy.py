"""The published column: rat somatosensory cortex, after Markram et al. (2015)."""

import numpy as np

RADIUS_UM, HEIGHT_UM = 210.0, 2082.0
LAYERS = ("L1", "L23", "L4", "L5", "L6")
LAYER_EDGES_UM = (0.0, 165.0, 667.0, 857.0, 1382.0, HEIGHT_UM)  # depths
SLICE_UM, SLICES = 200, 11

# fmt: off
COUNTS = {  # by class and m-type
    "L1I": {"HAC": 91, "NGC-DA": 72, "DAC": 58, "NGC-SA": 52, "SLAC": 41, "DLAC": 24},
    "L23E": {"PC": 5877},
    "L23I": {"LBC": 456, "MC": 333, "NBC": 268, "DBC": 175, "SBC": 166, "BTC": 104, "ChC": 61,
             "NGC": 56, "BP": 28},
    "L4E": {"PC": 2674, "SP": 1098, "SS": 406},
    "L4I": {"LBC": 122, "MC": 118, "NBC": 96, "SBC": 60, "DBC": 40, "BTC": 20, "ChC": 8, "BP": 8,
            "NGC": 6},
    "L5E": {"TTPC1": 2403, "TTPC2": 2003, "UTPC": 342, "STPC": 302},
    "L5I": {"MC": 395, "LBC": 210, "NBC": 201, "DBC": 96, "BTC": 76, "BP": 34, "SBC": 25,
            "ChC": 19, "NGC": 8},
    "L6E": {"IPC": 3476, "BPC": 3174, "UTPC": 1735, "TPC_L1": 1637, "TPC_L4": 1440},
    "L6I": {"LBC": 463, "MC": 336, "NBC": 198, "SBC": 67, "BTC": 54, "DBC": 31, "NGC": 17,
            "ChC": 16, "BP": 7},
}

# Each layer's interneurons by e-type, as the portal counts them. Only the proportions are used.
E_TYPE_COUNTS = {
    "L1": {"bNAC": 26, "cAC": 7, "cIR": 4, "cNAC": 104, "cSTUT": 3},
    "L23": {"bAC": 44, "bIR": 20, "bNAC": 104, "cAC": 308, "cIR": 3, "cNAC": 128, "cSTUT": 8,
            "dNAC": 149, "dSTUT": 3},
    "L4": {"bAC": 23, "bIR": 24, "bNAC": 53, "bSTUT": 12, "cAC": 208, "cIR": 12, "cNAC": 122,
           "cSTUT": 29, "dNAC": 125, "dSTUT": 11},
    "L5": {"bAC": 171, "bIR": 70, "bNAC": 61, "bSTUT": 33, "cAC": 370, "cIR": 35, "cNAC": 152,
           "cSTUT": 77, "dNAC": 88, "dSTUT": 67},
    "L6": {"bAC": 109, "bIR": 192, "bNAC": 89, "bSTUT": 106, "cAC": 233, "cIR": 32, "cNAC": 142,
           "cSTUT": 69, "dNAC": 34, "dSTUT": 19},
}

# From the class of a row to that of a column, over all pairs of cells. Pooled from the fact sheets.
CONNECTION_PROBABILITY = np.array([
    [0.906, 0.864, 0.5, 0.287, 0.021, 1.12, 0.0058, 0.00676, 0],
    [0.075, 1.04, 0.496, 1.59, 0.484, 1.94, 0.295, 0.393, 0.057],
    [0.395, 0.873, 0.807, 0.669, 0.302, 1.07, 0.119, 0.0819, 0.0102],
    [0.00249, 0.273, 0.119, 1.78, 0.792, 2.55, 0.505, 0.718, 0.11],
    [0.122, 0.491, 0.369, 1.35, 1.09, 1.22, 0.413, 0.321, 0.0479],
    [0.0034, 0.0838, 0.0363, 0.693, 0.282, 2.48, 0.875, 1.2, 0.325],
    [0.0939, 0.264, 0.224, 0.711, 0.548, 1.47, 0.444, 0.328, 0.0445],
    [0.00005, 0.00227, 0.00287, 0.126, 0.0477, 0.626, 0.122, 1.34, 0.44],
    [0.0261, 0.00013, 0.0309, 0.191, 0.141, 0.504, 0.287, 0.726, 0.516],
]) / 100
SYNAPSES_PER_CONNECTION = np.array([
    [15.9, 12.0, 11.4, 6.6, 4.8, 13.2, 4.2, 4.0, 1],
    [4.4, 2.8, 5.7, 2.6, 6.9, 3.7, 6.0, 2.4, 4.8],
    [11.2, 14.6, 13.8, 10.2, 11.0, 13.9, 7.8, 7.2, 6.1],
    [2.7, 2.7, 5.4, 3.2, 6.2, 4.2, 7.3, 2.5, 5.3],
    [10.9, 12.8, 12.5, 16.3, 15.9, 18.0, 11.6, 9.1, 6.8],
    [3.7, 2.3, 4.6, 2.5, 6.5, 5.7, 6.8, 3.2, 7.8],
    [11.9, 10.4, 10.6, 12.7, 12.4, 17.7, 12.6, 9.5, 7.7],
    [5.9, 2.2, 4.4, 2.3, 5.4, 3.1, 5.7, 3.1, 7.3],
    [7.7, 2.7, 7.5, 9.2, 9.3, 17.4, 11.3, 13.6, 12.4],
])
# fmt: on

CLASSES = tuple(COUNTS)
LAYER_OF_CLASS = np.array([LAYERS.index(name[:-1]) for name in CLASSES])
IS_INHIBITORY = np.array([name.endswith("I") for name in CLASSES])
CLASS_OF_M_TYPE = {
    f"{name[:-1]}_{m_type}": number
    for number, name in enumerate(CLASSES)
    for m_type in COUNTS[name]
}
