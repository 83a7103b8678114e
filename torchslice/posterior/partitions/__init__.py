"""One partition from many draws, how sure its rows are, and joining its clusters into groups."""
