"""What people look at and take away: plots, the HTML page, FITS images and tables of coefficients."""
