"""Networks of detailed cells, on both engines.

interface   what both engines are given, and how they are driven
templates   the cells that the copies are made from, prepared by `host` in a NEURON process
vector      cells that share a template, in SIMD lanes
reference   NEURON with ParallelContext
"""
