"""A soma that spikes, and one passive compartment for all its dendrites."""

from neuron import h

h.celsius, h.v_init = 34, -72

soma, dend = h.Section(name="soma"), h.Section(name="dend")
soma.L = soma.diam = 30
dend.L, dend.diam = 600, 10
dend.connect(soma)
for section in (soma, dend):
    section.insert("pas")
soma.insert("spike")
soma.insert("slow")
