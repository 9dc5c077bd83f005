"""Hosting capacity: how much more solar a feeder takes under each strategy."""
