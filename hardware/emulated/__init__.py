"""The emulated world, and the devices through which alone a node can reach it."""
