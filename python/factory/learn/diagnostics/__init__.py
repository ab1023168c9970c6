"""The checks that flag a signal as one for which a run's intervals may not hold."""
