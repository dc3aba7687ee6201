"""The limited token with which devices post readings."""

from __future__ import annotations

import hmac

READINGS_PATH = "/api/readings"


def readings_token(token: str) -> str:
    """Derive a token that opens only `READINGS_PATH`. The gateway's token cannot be worked out from it."""
    return hmac.new(token.encode(), READINGS_PATH.encode(), "sha256").hexdigest()[:32]
