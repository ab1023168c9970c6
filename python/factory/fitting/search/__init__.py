"""The search for the parameters that fit best, for any model and any loss."""
