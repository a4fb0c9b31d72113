"""The result folder: its record, its parts, reading them, and the summary."""
