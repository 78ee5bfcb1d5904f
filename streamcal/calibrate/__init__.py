"""From windows to solutions: screening, folding, the running filter, replay and training."""
