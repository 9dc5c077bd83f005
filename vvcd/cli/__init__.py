"""The `vvcd` command."""
