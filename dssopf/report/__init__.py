"""Shows results: in words, in the terminal, in notebooks, as plots and as a page."""
