"""What hosting capacity and operating envelopes share: limits, settings and results."""
