"""Warm-up: the search for good partitions, and tuning. Its moves are not exact, and no kept draw comes from them."""
