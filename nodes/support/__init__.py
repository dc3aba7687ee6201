"""Parts that several roles share, and parts that were split out of the larger roles."""
