"""Fitting one cell under its own stimuli. Nothing here imports TensorFlow unless `--from` asks."""
