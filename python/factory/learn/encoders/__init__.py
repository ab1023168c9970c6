"""What a network is given in place of the raw signal. Training and prediction share this code.

Stored runs depend on every number in these files. To change one, add a new architecture.
"""
