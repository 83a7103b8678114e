"""Random draws and tensor kernels that know nothing of clustering models."""
