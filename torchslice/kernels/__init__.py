"""The passes over rows, where a sweep spends its time, in their torch forms. They know nothing of priors.

A torch form runs on any device, carries gradients and is the reference. `@kernel` marks each one that a back end may
replace with a form of its own.
"""
