"""The `numba` back end: fused loops for the CPU, which Numba builds on first use. Start with `backend.py`.

The loops take NumPy arrays. One whose first arguments are `low` and `high` works on that range of rows or chains, so
that threads can share it.
"""
