"""Simultaneous localisation and tracking: nodes are placed from their ranges to a tag that moves among them."""
