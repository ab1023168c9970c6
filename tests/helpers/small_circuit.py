"""Brunel's circuit, small enough to run in a moment."""

SIZES = {"excitatory": 800, "inhibitory": 200, "excitatory_inputs": 80, "inhibitory_inputs": 20}
SMALL = {f"network.{key}": value for key, value in SIZES.items()} | {"duration": 800}
