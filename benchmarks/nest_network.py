"""Brunel's network in NEST, on one thread. It runs in a process of its own, for its memory."""

import json
import os
import subprocess
import sys
import time

import numpy as np

os.environ["PYNEST_QUIET"] = "1"


def simulate(
    eta: float, g: float, j_mv: float, duration_ms: float, seed: int, scale: float
) -> dict:
    """`scale` shrinks the populations and their inputs. Statistics leave out the first 150 ms."""
    import nest

    begun = time.process_time()
    nest.verbosity = nest.VerbosityLevel.ERROR
    nest.set(resolution=0.1, rng_seed=seed, local_num_threads=1)
    membrane = {"tau_m": 20.0, "E_L": 0.0, "V_th": 20.0, "V_reset": 10.0, "t_ref": 2.0}
    neurons = nest.Create("iaf_psc_delta", round(12_500 * scale), membrane)
    neurons.V_m = nest.random.uniform(0, 20)
    drive = nest.Create("poisson_generator", params={"rate": 1000 * eta / j_mv})
    nest.Connect(drive, neurons, syn_spec={"weight": j_mv, "delay": 1.5})
    split = round(10_000 * scale)
    for sources, weight in ((neurons[:split], j_mv), (neurons[split:], -g * j_mv)):
        rule = {"rule": "fixed_indegree", "indegree": len(sources) // 10}
        # NEST's smallest synapse that will do.
        name = f"from_{len(sources)}"
        nest.CopyModel("static_synapse_hom_w", name, {"weight": weight, "delay": 1.5})
        nest.Connect(sources, neurons, rule, name)
    recorder, watched = nest.Create("spike_recorder"), neurons[:: max(len(neurons) // 1000, 1)]
    nest.Connect(watched, recorder)
    nest.Simulate(0)  # sorts the connections, which is left out of the time
    started = time.process_time()
    nest.Simulate(duration_ms)
    seconds, events = time.process_time() - started, recorder.events
    senders, times = (
        np.asarray(events[key])[np.asarray(events["times"]) >= 150] for key in ("senders", "times")
    )
    intervals = [np.diff(times[senders == sender]) for sender in np.unique(senders)]
    return {
        "wiring": started - begun,
        "seconds": seconds,
        "rate": 1000 * len(times) / len(watched) / (duration_ms - 150),
        "cv": np.mean([gaps.std() / gaps.mean() for gaps in intervals if len(gaps) >= 2]),
    }


def run_nest(*arguments: float) -> dict:
    """`simulate`, in another process."""
    command = [sys.executable, __file__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


if __name__ == "__main__":
    print(json.dumps(simulate(*json.loads(sys.argv[1]))))
