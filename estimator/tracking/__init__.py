"""From rounds of readings to fixes: the `Tracker`, the default filter `auto`, and the papers' filters."""
