"""One reader for each file format. `registry` chooses among them."""
