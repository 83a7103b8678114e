"""Exact Metropolis-Hastings moves that change whole clusters at once."""
