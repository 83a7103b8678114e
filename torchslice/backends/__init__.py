"""The back ends. Each has its own forms of some kernels, and states what its steps cost. Start with `base.py`."""
