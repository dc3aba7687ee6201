"""Defines the error that drivers raise. It has a separate module so that the stop hook can import it quickly."""


class DeviceError(Exception):
    """The device is out of order. The message says what is wrong, and after a semicolon how to put it right."""
