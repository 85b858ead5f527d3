"""One writer for each stored format."""
