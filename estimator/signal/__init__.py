"""From raw samples to readings. It needs numpy alone, so that small nodes stay small."""
