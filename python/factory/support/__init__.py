"""Plumbing that knows nothing of neurons: errors, files, the cache, figures and HTML."""
