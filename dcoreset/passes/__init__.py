"""Running a step over a table's blocks, and the passes that several methods share."""
