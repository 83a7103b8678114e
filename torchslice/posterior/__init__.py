"""From draws to answers: diagnostics, partitions, profiles, predictions, plots and the report."""
