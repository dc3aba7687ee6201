"""Draws the pictures of the commands `plan`, `signal`, `survey` and `track`."""
