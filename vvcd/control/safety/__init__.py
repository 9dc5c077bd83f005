"""What holds for any strategy: the limiter, leases, guards and alarms."""
