"""The inlet: the node that takes readings from devices which have no driver here."""
