"""Triangles: least squares, information that fades with time, and solving it."""
