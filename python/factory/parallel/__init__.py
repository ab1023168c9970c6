"""Sharing work among threads, child processes and MPI ranks, and stopping it on request."""
