"""The schemes by which a compartment's people grow older: delay lines, chains of stages, and cells."""
