"""What every question shares: columns, the values of its section, and its answers for a batch of points."""
