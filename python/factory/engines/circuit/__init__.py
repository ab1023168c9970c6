"""Circuits of detailed cells, on the vector engine and in NEURON."""
