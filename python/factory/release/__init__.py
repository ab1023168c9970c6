"""A self-contained, checksummed copy of a dataset, for publishing and for use offline."""
