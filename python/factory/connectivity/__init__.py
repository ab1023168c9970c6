"""Which spike trains drive a neuron, from its voltage: the tests, and their scoring."""
