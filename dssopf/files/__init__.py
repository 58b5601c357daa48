"""Reading text and tables as people save them, and writing outputs whole or not at all."""
