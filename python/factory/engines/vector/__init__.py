"""The vector engine: NEURON's fixed steps, for one parameter set per SIMD lane.

snapshot    the live NEURON cell, as plain data
nmodl       a .mod file's declarations and blocks, from NEURON's parser
interpret   those blocks run on symbols, giving graphs of `expression`
integrate   NEURON's integration methods, on those graphs
membrane    one time step of all the mechanisms in a node
emit        that step as C++
tree        the nodes in the order that the solver wants
translate   all of the above, giving a `program`
engine      compiles a program and runs it
"""
