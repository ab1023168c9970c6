"""The fit of a cell to voltage-clamp sweeps."""
