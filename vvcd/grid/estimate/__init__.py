"""Finding the feeder's state from what is measured."""
