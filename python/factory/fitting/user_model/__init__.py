"""What differs when the model is a user's own, and the recording is of its signals."""
