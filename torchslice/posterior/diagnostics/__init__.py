"""Whether the chains agree, and which answers are settled."""
