"""A dataset's HDF5 layout: writing, reading and verifying it. See docs/reference/datasets.md."""
