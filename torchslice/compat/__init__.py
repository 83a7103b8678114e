"""What serves earlier releases: the names that their pickles hold, and the plain data inside those pickles.

Nothing here imports torch or the rest of the package until a pickle is opened.
"""
