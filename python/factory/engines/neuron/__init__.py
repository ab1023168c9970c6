"""The NEURON engine. Only `engine`, `process` and `plain_run` run outside a NEURON process."""
