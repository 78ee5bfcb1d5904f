"""Use solutions on windows: predict their profiles, and locate their sources."""
