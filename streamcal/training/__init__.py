"""Bases trained on a user's windows."""
