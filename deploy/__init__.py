"""The site file, and the ways to turn a site into running actors."""
