"""From datasets to a finished run."""
