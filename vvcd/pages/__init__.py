"""What the offline pages share: the study's report and the daemon's."""
