"""Hosting capacity: the largest new unit that each bus can take."""
