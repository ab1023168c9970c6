"""The ways in which cell models are published. `registry.py` lists them."""
