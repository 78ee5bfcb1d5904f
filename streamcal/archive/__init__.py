"""Recalibrate past intervals from windows in any order, or from kept partials, looking both ways in time.

    input ─► scatter ─► runs ─► cut ─► parts ─► fold ─► partials ─► smooth ─► rows ─► publish ─► store

`scatter` takes a share of the input; the next three take one unit. Each is a plain function from files to
files, so that it runs on a thread or on another machine alike, and its output is its own checkpoint.
"""
