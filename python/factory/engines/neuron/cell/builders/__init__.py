"""A builder for each kind of cell. Each of `cells.formats` names its own."""
