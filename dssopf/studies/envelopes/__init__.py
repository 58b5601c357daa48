"""Operating envelopes: what each customer may export or import, whatever the others do."""
