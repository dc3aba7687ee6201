"""What a node measures of a target, how targets move, and the accuracy that this allows."""
