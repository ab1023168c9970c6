"""The HDF5 layout of a dataset: writing, reading and verifying it. See docs/datasets.md."""
