"""Tables in text files: reading their cells and headings, and writing results as tables."""
