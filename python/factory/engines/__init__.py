"""Two ways to run one cell for many parameter sets: NEURON, and the vector engine."""
