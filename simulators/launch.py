"""The entry point of `vvcd-sim`."""

from vvcd.cli.launch import launch


def main() -> None:
    launch("vvcd_sim.cli")
