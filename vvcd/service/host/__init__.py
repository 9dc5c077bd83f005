"""The process on its machine: folders, logs, signals and systemd."""
