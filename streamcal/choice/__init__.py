"""A camera's model and basis, chosen by cross-validation over its stars."""
