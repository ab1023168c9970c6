"""The vector engine: NEURON's fixed steps, for one parameter set in each SIMD lane."""
