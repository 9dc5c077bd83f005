"""What the daemon shows: its status, metrics and page. All of it is read-only."""
