"""A simulated feeder and its devices, to try vvcd on."""
