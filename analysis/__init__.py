"""What came of a run, or would: scores, plans and pictures."""
