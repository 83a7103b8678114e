"""Finding the columns that bear on an outcome. It works in NumPy, on the CPU, before any sampling."""
