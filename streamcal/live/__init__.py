"""The live engine: intervals as they arrive, commits, and the ledger of input files."""
