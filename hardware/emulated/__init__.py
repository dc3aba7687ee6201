"""The emulated world, and the emulated devices that are a node's only way to reach it."""
