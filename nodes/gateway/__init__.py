"""The gateway, which shows a site through its page, HTTP and WebSocket API, metrics and plain MQTT."""
