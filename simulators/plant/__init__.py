"""The simulated feeder and its equipment, solved by OpenDSS alone."""
