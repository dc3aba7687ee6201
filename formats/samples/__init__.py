"""Reads files of raw samples: WAV, SigMF and bare I/Q."""
