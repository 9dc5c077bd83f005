"""Strategy `shi-baran`: Shi and Baran's method, and nothing of our own."""
