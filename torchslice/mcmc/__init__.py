"""The sampler. Start with `sweep.py`, which lists the conditional distributions that one sweep draws from."""
