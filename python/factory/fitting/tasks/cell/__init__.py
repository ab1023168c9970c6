"""What fits of a cell share, in either clamp."""
