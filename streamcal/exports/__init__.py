"""A solution in the formats of other programs."""

from streamcal import __version__

CREATOR = f"streamcal {__version__}"
