import os

import torch

# Workers of pytest-xdist share the cores, and threads that wait for one another waste them.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
