"""What differs in a fit of voltage-clamp sweeps: the targets, the loss and the scores."""
