"""Work that takes many solves: comparisons and batches."""
