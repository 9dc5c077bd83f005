"""A day in virtual time, with its score and report."""
