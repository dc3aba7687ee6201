"""Names the likely cause when readings cannot be trusted, and its remedy. It changes no fix."""
