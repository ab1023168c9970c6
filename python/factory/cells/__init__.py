"""Cells: morphologies, mechanisms and builders.

Only `cells.live` imports NEURON, and it is only ever imported in a process that holds one cell.
"""
