"""The errors of a run on test rows, and their report."""
