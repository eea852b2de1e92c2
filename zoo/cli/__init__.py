"""The `svzoo` command."""

from zoo.cli._main import main
