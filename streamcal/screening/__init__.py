"""From a unit's windows to a partial: the pilot, the verdicts and the fold."""
