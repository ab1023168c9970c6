"""From a finished run to answers, and to a measure of how good they are."""
