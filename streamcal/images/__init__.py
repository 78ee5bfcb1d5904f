"""From FITS images to the window table. Needs the extra `fits`."""
