"""Recovering the stimulus that was meant from a measured current."""
