"""The fit of a user's own model to a recording of its signals."""
