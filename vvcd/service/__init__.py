"""The running process: the cycle, its schedule, its journal and what it exports."""
