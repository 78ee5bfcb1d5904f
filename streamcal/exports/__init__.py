"""A solution in the formats of other programs."""
