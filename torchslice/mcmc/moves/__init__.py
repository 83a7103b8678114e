"""Exact Metropolis-Hastings moves that change whole clusters at once.

A scheme's `move_clusters` calls them, with the conjugate parameters integrated out: `schemes/base.py`
calls split-merge, and `schemes/sticks.py` the label-switching moves.
"""
