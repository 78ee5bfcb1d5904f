"""Figures of one profile, and what all figures share. Needs the extra `plot`."""
