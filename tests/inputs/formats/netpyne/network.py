"""A NetPyNE model of one cell, which saves itself in each of NetPyNE's ways."""

import numpy as np
from netpyne import sim, specs

soma = {
    "geom": {"L": 22, "diam": 22, "Ra": 150, "cm": 0.9},
    "mechs": {"hh": {"gnabar": 0.13, "el": -56}},
    "ions": {"na": {"e": 53}},
    "vinit": -68,
}
dendrite = {
    "geom": {"nseg": 3, "Ra": 120, "pt3d": [(0, 0, 0, 2), (0, 120, 0, 1.5), (90, 240, 0, 1)]},
    "topol": {"parentSec": "soma", "parentX": 1, "childX": 0},
    "mechs": {"pas": {"g": [1e-4, 2e-4, 4e-4], "e": -60}, "warm_leak": {}},
    "ions": {"k": {"i": 130, "o": 4}},
    "pointps": {"synapse": {"mod": "ExpSyn", "loc": 0.2, "tau": 3}},
}
params = specs.NetParams()
params.cellParams["stick"] = {
    "secs": {"dend_0": dendrite, "soma": soma},
    "secLists": {"spiny": ["dend_0"]},
    "globals": {"gain_warm_leak": 3, "celsius": 20},
}
params.cellParams["other"] = {"secs": {"soma": soma}}
params.popParams["one"] = {"cellType": "stick", "numCells": 1}
params.stimSourceParams["step"] = {"type": "IClamp", "del": 5, "dur": 45, "amp": 0.3}
params.stimTargetParams["in"] = {
    "source": "step",
    "conds": {"pop": "one"},
    "sec": "soma",
    "loc": 0.5,
}

config = specs.SimConfig()
config.duration, config.dt, config.recordStep = 60, 0.025, 0.025
config.hParams["celsius"] = 12
config.recordCells = ["all"]
config.recordTraces = {"v": {"sec": "soma", "loc": 0.5, "var": "v"}}
config.filename, config.saveJson = "run", True
config.saveDataInclude = ["netParams", "simConfig"]

sim.createSimulate(params, config)
np.save("v.npy", sim.allSimData["v"]["cell_0"])
sim.saveData()
params.saveCellParamsRule("stick", "rule.json")
params.save("./params.json")
