"""`python -m zoo.cli` is the `svzoo` command."""

import sys

from zoo.cli import main

sys.exit(main())
