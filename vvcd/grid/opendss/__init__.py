"""Reading a feeder from its OpenDSS files."""
