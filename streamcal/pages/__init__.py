"""The HTML report of a store."""
