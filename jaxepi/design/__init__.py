"""The points of a sweep: [table], [grid] and [sample]."""
