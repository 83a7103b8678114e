"""From draws to answers: diagnostics, partitions, profiles and predictions."""
