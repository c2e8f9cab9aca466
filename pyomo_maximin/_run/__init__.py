"""What every search shares: statuses, options, the clock, the history and the log."""
