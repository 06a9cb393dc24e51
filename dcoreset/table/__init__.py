"""From Arrow batches to blocks of numbers: what each column is for, and where it goes in Z."""
