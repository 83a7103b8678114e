"""Moves that change whole clusters at once."""
