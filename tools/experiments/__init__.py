"""The experiments of tools/reproduce.py, one subject a module."""
