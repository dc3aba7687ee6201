"""What several roles share, and the parts of the larger ones."""
