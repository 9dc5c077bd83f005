"""What vvcd did and saved, and where the model is wrong."""
