"""Which configuration is in force: reported, stated by hand, or inferred."""
