"""What the methods return, as plain records: their files, and how they print and plot."""
