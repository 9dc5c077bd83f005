"""Physics: the feeder model, its power flow, sensitivities and the state estimate."""
