"""One anchor's part in a survey that has no centre."""
