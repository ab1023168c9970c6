"""The translation of a live cell into a program for a fast engine, inside NEURON's process.

snapshot        the live cell, as plain data
nmodl           a .mod file's declarations and blocks, from NEURON's parser
live_mechanism  what only the running NEURON knows of a mechanism; `random_code`, of its C
interpret       those blocks run on symbols, giving graphs of `expression`
integrate       NEURON's integration methods, on those graphs
node            NEURON's order of running the mechanisms in a node
membrane        one time step of them all, and their answers to an event
members         the compartments that share a membrane
emit            that step as C++
netcons         the NetCons that reach the point processes
translate       all of the above, giving a `Program`
handover        runs that in a fork, and starts each row there where it must
"""
