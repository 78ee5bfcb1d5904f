"""Sizes and shapes of stars beside those of a model that they took no part in."""
