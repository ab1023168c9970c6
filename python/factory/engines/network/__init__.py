"""Networks of detailed cells, on both engines.

interface   what both engines are given, and how they are driven
templates   the cells that the copies are made from, prepared by `host` in a NEURON process
vector      cells that share a template, in SIMD lanes
lumps       smaller templates for that engine, in which groups of segments are one
reference   NEURON with ParallelContext
building    either of those, as the templates say
replay      a few cells by themselves under a run's spikes, on either engine
"""
