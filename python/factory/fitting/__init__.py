"""Fitting one cell under its own stimuli. Only `from_run` makes it import TensorFlow."""
