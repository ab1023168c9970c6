"""The NEURON engine. Only `engine` and `plain_run` are imported outside a NEURON process."""
