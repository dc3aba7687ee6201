"""Passes the readings that devices post on to the inlet, which alone checks, limits and counts them."""

from __future__ import annotations

import asyncio
import secrets

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Upload, UploadResult

PATIENCE_S = 3.0


class Uploader:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._open: dict[str, asyncio.Future[UploadResult]] = {}
        runtime.subscribe(UploadResult, self._hear)

    async def upload(self, body: bytes) -> UploadResult:
        """Send a request's body to the inlet, and return its answer. Raises TimeoutError if none comes."""
        upload = Upload(secrets.token_hex(8), body)
        result = self._open[upload.id] = asyncio.Future[UploadResult]()
        try:
            async with asyncio.timeout(PATIENCE_S):
                await self._runtime.started.wait()
                self._runtime.publish(upload)
                return await result
        finally:
            del self._open[upload.id]

    def _hear(self, result: UploadResult) -> None:
        if (waiting := self._open.get(result.id)) is not None and not waiting.done():
            waiting.set_result(result)
