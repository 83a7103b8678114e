"""The experiments of the four papers, one paper a file."""
