"""Solving a feeder: the power flow and its gradients."""
