"""`python -m runtime` is the `geoframe` command."""

from runtime.cli.main import entry

entry()
