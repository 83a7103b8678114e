import sys

from torchslice.cli.main import main

sys.exit(main())
