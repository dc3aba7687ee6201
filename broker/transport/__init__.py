"""How messages travel: over ZeroMQ, over MQTT or within one process, and with which keys."""
