"""The sampler. Start with `sweep.py`, which lists the conditional distributions that one sweep draws from.

`torchslice/factor.py` defines the shapes and terms used here, and all that the sampler knows of a model.
"""
