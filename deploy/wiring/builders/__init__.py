"""Each role has a function here that builds its actor from the site file."""
