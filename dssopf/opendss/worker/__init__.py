"""Code that runs inside the engine's process. It returns plain data, and imports only NumPy."""
