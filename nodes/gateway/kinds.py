"""The messages that a `SiteState` follows. They are listed apart, so that small nodes need not import the gateway."""

from dopplernet.broker import messages as m

KINDS: tuple[type[m.Message], ...] = (m.Fix, m.Receipt, m.Health, m.Grant, m.Placed, m.Progress, m.Truth)
# Readings are most of a site's traffic, and only the gateway shows them.
GATEWAY_KINDS: tuple[type[m.Message], ...] = (*KINDS, m.ReadingMessage, m.Date, m.Remembered)
