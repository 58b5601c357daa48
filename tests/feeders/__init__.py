"""Feeders for the tests, and plain OpenDSS to judge dssopf by."""
