"""The steps that draw parameters. In torch each is a long chain of small operations, and here it is a few launches.

A step takes the same random numbers from the `Rng` as its torch form, in the same order. So from one seed both give
the same draws, up to rounding, and the torch form is where the method is explained.

The torch forms are methods of the blocks and outcomes, which lie in later layers. Their objects are therefore typed
`Any` here, and each function says which class it expects. `forms.py` says which models each step serves.
"""
