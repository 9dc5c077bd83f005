"""Days of load and sun, read from a file or generated."""
