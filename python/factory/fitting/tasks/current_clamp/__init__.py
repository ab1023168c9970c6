"""The fit of a cell to current-clamp sweeps."""
