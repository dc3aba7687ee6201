"""Turns raw samples into readings. It needs numpy alone, so that small nodes stay small."""
