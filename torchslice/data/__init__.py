"""Reading files and frames, deciding what their columns hold, and encoding them as tensors.

Start at `sources.as_table`, which returns a `table.Table`.
"""
