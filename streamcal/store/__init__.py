"""The folder on disk: solutions, partials and checkpoints. docs/store.md describes the format."""
