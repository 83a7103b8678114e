#!/usr/bin/env python3
"""`torchslice fit` as a script. Under `torchrun --nproc-per-node N` the ranks divide the chains."""

import sys

from torchslice.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
