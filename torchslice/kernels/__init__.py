"""The passes over rows, where a sweep spends its time. They take tensors and know nothing of priors."""
