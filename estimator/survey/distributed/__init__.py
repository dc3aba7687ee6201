"""One anchor's part in a survey that runs without a central node."""
