"""For each role, a function that builds its actor from the site file."""
