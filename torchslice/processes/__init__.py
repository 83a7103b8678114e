"""Priors on partitions, one a file."""
