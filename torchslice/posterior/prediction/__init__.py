"""Answers for given rows: their outcome, their missing cells, their cluster, and their place on a map."""
