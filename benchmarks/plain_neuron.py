"""One run of a model in a NEURON that this package has no part in: plain_neuron.py JOB.json"""

import json
import os
import re
import runpy
import sys
from pathlib import Path

import numpy as np
from neuron import h

job = json.loads(Path(sys.argv[1]).read_text())
if job["library"]:
    h.nrn_load_dll(job["library"])
sys.path.insert(0, job["folder"])
h.load_file("nrngui.hoc")
h.load_file("import3d.hoc")
h("ismenu = 0")
h.celsius = job["celsius"] or h.celsius
for path, folder in job["files"]:
    os.chdir(folder)
    if path.endswith(".py"):
        makers = {k: v for k, v in runpy.run_path(path).items() if isinstance(v, type)}
    else:
        h.xopen(path)
        names = re.findall(r"^begintemplate\s+(\w+)", Path(path).read_text("latin-1"), re.MULTILINE)
        makers = {name: getattr(h, name) for name in names}
os.chdir(job["folder"])
cell, given = h, job["arguments"]
if makers and (job["template"] or given or not list(h.allsec())):
    maker = makers[job["template"] or list(makers)[-1]]
    cell = maker(**given) if isinstance(given, dict) else maker(*given)
if job["setup"]:
    h(job["setup"])

for clamp in h.List("IClamp"):
    if clamp.has_loc():
        clamp.amp, clamp.delay = 0, 1e9
for clamp in h.List("SEClamp"):
    if clamp.has_loc():
        clamp.dur1 = clamp.dur2 = clamp.dur3 = 0
for clamp in h.List("VClamp"):
    if clamp.has_loc():
        clamp.dur[0] = clamp.dur[1] = clamp.dur[2] = 0
for mechanism, name, factor in job["scaled"]:
    for section in list(getattr(cell, "all", None) or h.allsec()):
        for segment in section if not mechanism or section.has_membrane(mechanism) else ():
            holder = getattr(segment, mechanism) if mechanism else segment
            setattr(holder, name, factor * getattr(holder, name))

h.cvode.active(0)
h.secondorder, h.dt = 0, job["dt"]
h.init()
h.dt, names = job["dt"], (job["site"], f"{job['site']}[0]")
site = next(section for section in h.allsec() if section.name().split(".")[-1] in names)(0.5)
clamp = h.IClamp(site)
clamp.delay, clamp.dur, trace_mv = -1e9, 2e9, []
for current_na in job["current_na"]:
    trace_mv.append(site.v)
    clamp.amp = current_na
    h.fadvance()
np.save(job["output"], trace_mv)
