"""The parts of the tools that draw the manual's pictures."""
