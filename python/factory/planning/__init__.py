"""What an experiment could determine, and what to record next. It never imports TensorFlow."""
