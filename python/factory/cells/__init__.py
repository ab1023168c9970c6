"""Descriptions of cells: morphologies, mechanisms and formats. Nothing here imports NEURON."""
