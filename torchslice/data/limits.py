"""The sizes past which an input is refused at once. They lie well above any real use."""

ROWS = 100_000_000
COLUMNS = 100_000
LEVELS = 10_000
"""Of one categorical column."""
OUTCOME_LEVELS = 50
FIXED_EFFECTS = 2_000
"""After dummy coding."""
FULL_COVARIANCE = 4_096
"""Columns of one Gaussian block with a full covariance."""
CONFIG_BYTES = 20_000_000
