"""Spreading a job's rows over cores and nodes."""
