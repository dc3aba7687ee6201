"""One actor for each role. Each gets its bus, clock and devices from outside."""
