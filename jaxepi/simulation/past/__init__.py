"""What can be worked out from a run's recorded past, such as its age densities."""
