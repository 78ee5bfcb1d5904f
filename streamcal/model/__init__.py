"""The mathematics of a profile. Knows nothing of Arrow, files or any one telescope."""
