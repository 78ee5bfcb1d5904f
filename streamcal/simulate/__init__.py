"""Windows drawn from diffraction optics, independently of the model that is fitted to them."""
