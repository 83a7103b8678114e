"""The model: its description, its binding to a table, and its form as text."""
