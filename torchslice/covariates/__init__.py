"""Covariate blocks. Each has an immutable description, and a factor that binds it to a table.

`base.py` has the two base classes, and `torchslice/factor.py` the protocol that the sampler calls. The
quickest way to a new block is to subclass `Block` in `custom.py`, which needs four methods.
"""
