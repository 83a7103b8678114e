"""Reading files, typing columns and encoding them as tensors. pandas is used here and in the results."""
