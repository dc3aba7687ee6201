"""The token that devices get."""

from __future__ import annotations

import hmac

READINGS_PATH = "/api/readings"


def readings_token(token: str) -> str:
    """It opens only `READINGS_PATH`, and the gateway's own token cannot be worked out from it."""
    return hmac.new(token.encode(), READINGS_PATH.encode(), "sha256").hexdigest()[:32]
