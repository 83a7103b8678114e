import importlib
import inspect

import torchslice as ts
from torchslice.compat.names import CLASSES


def test_no_stored_name_means_an_abstract_class():
    """A module may come to hold a base class under a name that old pickles make instances of."""
    found = {
        getattr(importlib.import_module(f"torchslice.{module}"), name)
        for module, names in CLASSES.items()
        for name in names.split()
    }
    assert {kind for kind in found if inspect.isabstract(kind)} <= {ts.Block, ts.LearnedBlock, ts.outcomes.Family}
