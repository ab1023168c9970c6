"""A BluePyOpt model, simulated by BluePyOpt and exported as BluePyEModel exports one."""

from pathlib import Path

import numpy as np
from bluepyopt import ephys

export = Path("my export")
export.mkdir()
points = ["1 1 0 0 0 10 -1", "2 3 0 10 0 1 1", "3 3 0 300 0 0.5 2"]
points += ["4 2 0 -10 0 0.6 1", "5 2 0 -200 0 0.4 4"]
(export / "stick.swc").write_text("\n".join(points) + "\n")

soma, basal, everywhere = (
    [ephys.locations.NrnSeclistLocation(name, name)] for name in ("somatic", "basal", "all")
)
gradient = ephys.parameterscalers.NrnSegmentSomaDistanceScaler(
    distribution="(1 + {distance} / 100) * {value}"
)
parameters = [
    ephys.parameters.NrnGlobalParameter("celsius", param_name="celsius"),
    ephys.parameters.NrnGlobalParameter("v_init", param_name="v_init"),
    ephys.parameters.NrnSectionParameter("sodium", param_name="gnabar_hh", locations=soma),
    ephys.parameters.NrnRangeParameter(
        "leak", param_name="g_pas", value_scaler=gradient, locations=basal
    ),
]
model = ephys.models.CellModel(
    "stick",
    morph=ephys.morphologies.NrnFileMorphology(str(export / "stick.swc"), do_replace_axon=True),
    mechs=[
        ephys.mechanisms.NrnMODMechanism("hh", suffix="hh", locations=soma),
        ephys.mechanisms.NrnMODMechanism("pas", suffix="pas", locations=everywhere),
    ],
    params=parameters,
)
values = {"celsius": 10, "v_init": -72, "sodium": 0.2, "leak": 1e-4}
(export / "model.hoc").write_text(model.create_hoc(values))

site = ephys.locations.NrnSeclistCompLocation("soma", "somatic", 0, 0.5)
protocol = ephys.protocols.SweepProtocol(
    "step",
    [ephys.stimuli.NrnSquarePulse(0.3, 5, 45, 60, site)],
    [ephys.recordings.CompRecording("v", site, "v")],
    cvode_active=False,
)
simulator = ephys.simulators.NrnSimulator(dt=0.025, cvode_active=False)
np.save("v.npy", protocol.run(model, values, sim=simulator, isolate=False)["v"]["voltage"])
