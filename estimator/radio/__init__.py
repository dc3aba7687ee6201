"""How transmitters are tuned, and what the law allows them."""
