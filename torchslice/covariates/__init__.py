"""Covariate blocks. Each has an immutable description, and a factor that binds it to a table."""
