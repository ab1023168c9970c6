"""Plumbing that knows nothing of neurons: errors, files, tables, the cache, child processes."""
