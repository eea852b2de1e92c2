"""`python -m zoo.cli` is the `svzoo` command."""

import sys

from zoo.cli._main import main

sys.exit(main())
