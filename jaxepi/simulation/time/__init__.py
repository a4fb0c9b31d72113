"""The time loop: events, the choice of steps, and their errors."""
