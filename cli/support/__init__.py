"""What several commands share, and the parts of the larger ones."""
