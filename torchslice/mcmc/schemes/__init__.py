"""Ways to update the labels, one a file. Each knows blocks and processes only by their protocols."""
