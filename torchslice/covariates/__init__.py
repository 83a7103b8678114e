"""Covariate blocks. Each has an immutable description, and a factor that binds it to a table.

A factor is composed of three parts: its `rows.py`, which pass over the table; a fixed or learned prior
(`priors.py`); and any variable selection, which wraps a factor of independent columns (`selection.py`).
`base.py` has the base classes. The quickest way to a new block is `Block` in `custom.py`, which needs four methods.
"""
