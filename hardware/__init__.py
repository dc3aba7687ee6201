"""Devices: one small protocol for each kind, and what stands behind them."""
