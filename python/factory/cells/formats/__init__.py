"""Ways in which cell models are published, other than as scripts: one file for each."""
