"""Imported only by the fork server, so that every node's process starts with its modules loaded and shared."""

import gc
import os

import dopplernet.broker.transport.mqtt
import dopplernet.deploy.local.child  # noqa: F401

# In a separate process group, the nodes do not get Ctrl-C. Only the launcher does, and it stops them in order.
os.setpgid(0, 0)
# The collector would write to every object, and each process would end up with its own copy of the pages.
gc.freeze()
