"""Numeric columns with a spike, which are modelled as categories and reported in their own units."""
