"""The vector engine: NEURON's fixed steps, for one parameter set per SIMD lane.

snapshot    the live NEURON cell, as plain data
nmodl       a .mod file's declarations and blocks, from NEURON's parser
live        what only the running NEURON knows of a mechanism; `random_code`, of its C
interpret   those blocks run on symbols, giving graphs of `expression`
integrate   NEURON's integration methods, on those graphs
node        NEURON's order of running the mechanisms in a node
membrane    one time step of them all, and their answers to an event
members     the compartments that share a membrane
emit        that step as C++
tree        the nodes in the order that the solver wants
wiring      the NetCons that reach the point processes
translate   all of the above, giving a `program`
handover    runs that in NEURON's process, and starts each row there where it must
rows        what differs from row to row, as the kernel's arrays
engine      compiles a program and runs it
"""
