"""The HDF5 layout of Ben-Shalom et al. (2019) and Baratham (2021). See docs/how-to/releases.md."""

COUNTS_PER_MV, MOST_COUNTS = 150, 32767  # of the final layout's int16
HELD_FIXED = -1.1  # in `norm_par` and `phys_par_range`; an absent parameter has 0
BLOCK_VALUES = 2**22
