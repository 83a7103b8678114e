"""What each cluster of a partition is like: its share, its risk and its covariates."""
