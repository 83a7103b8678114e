"""The spatial term: the graph of areas, reading it, and the autoregressive effect on it."""
