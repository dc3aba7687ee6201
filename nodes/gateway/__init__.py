"""The ways out: the page, the HTTP and WebSocket API, metrics, and plain MQTT."""
