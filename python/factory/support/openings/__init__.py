"""The log of the files that a process opens, and the C library that writes it."""
