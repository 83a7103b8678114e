"""The CPU forms of the kernels: loops that Numba builds on first use. They take NumPy arrays.

Importing Numba is slow, so these modules are imported only where a kernel is about to run. A kernel
whose first arguments are `low` and `high` works on that range of rows, so that threads can share it.
"""
