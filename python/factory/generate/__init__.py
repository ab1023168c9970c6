"""Making datasets: sampling, workers, MPI, resuming and the audit."""
