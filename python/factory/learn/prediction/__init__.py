"""From a finished run and some signals to estimates, intervals and posteriors."""
