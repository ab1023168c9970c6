"""Checks that sweeps are sound, are of the wanted clamp, and come from one cell."""
