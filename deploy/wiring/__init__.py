"""From a site to its actors, each with its bus, clock and devices."""
