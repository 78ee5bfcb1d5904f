"""Streaming calibration of drift-scan point spread functions."""
