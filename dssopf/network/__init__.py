"""The feeder as immutable arrays. Nothing here knows the engine or any optimiser."""
