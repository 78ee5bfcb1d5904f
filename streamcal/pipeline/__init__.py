"""From images to a folder of PSFs, with nothing to configure."""
