"""Know rows by their values, so that each counts once however its file is saved, named, split or joined.

Rows that were taken one after another are a span. Of a span we keep a checksum of each column, which proves
that the same rows have come again, and a small sample of rows, which shows that some of them have.
"""
