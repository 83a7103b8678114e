"""One reader for each kind of binary file. `data/files.py` decides which of them a file needs."""
