"""The kinds of fit. What the two clamps share is in `cell`."""
