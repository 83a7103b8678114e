"""Showing a posterior to a reader: printed text, plots and the HTML report."""
