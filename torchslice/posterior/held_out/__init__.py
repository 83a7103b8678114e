"""How well the outcome is predicted, from a second fit that is scored on rows which it never saw."""
