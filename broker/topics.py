"""The table of topics: `dopplernet/<site>/<name>/<key>/[<source>/]`.

The closing slash keeps a prefix subscription to `tag1` from matching `tag10`. Site and key are
percent-encoded, so that no user's text can act as a separator or a wildcard.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote

from dopplernet.broker import messages as m


class Topic(NamedTuple):
    """A message type's topic name, and the fields of the message that fill the levels after it."""

    name: str
    key_field: str | None
    # The field that names the sender, where the key names the addressee. It lets a broker stop a node from publishing
    # under another's name.
    source_field: str | None = None


TOPICS: dict[type[m.Message], Topic] = {
    m.SyncRequest: Topic("sync-request", "node"),
    m.SyncReply: Topic("sync-reply", "node"),
    m.Date: Topic("date", None),
    m.Health: Topic("health", "node"),
    m.Request: Topic("request", "tag"),
    m.Grant: Topic("grant", None),
    m.ReadingMessage: Topic("reading", "target", "node"),
    m.Upload: Topic("upload", None),
    m.UploadResult: Topic("upload-result", None),
    m.Fix: Topic("fix", "target"),
    m.Receipt: Topic("receipt", "target"),
    m.Crossing: Topic("zone", "target"),
    m.Order: Topic("order", "robot"),
    m.Progress: Topic("progress", "robot"),
    m.Sighting: Topic("sighting", "node", "target"),
    m.SurveyNote: Topic("survey-note", "node", "neighbour"),
    m.Placed: Topic("placed", "node"),
    m.Recall: Topic("recall", "node"),
    m.Remembered: Topic("remembered", "target"),
    m.RememberedPlace: Topic("remembered-place", "node"),
    m.Resend: Topic("resend", None),
    m.Resent: Topic("resent", "node"),
    m.Truth: Topic("truth", None),
    m.Keyed: Topic("device-keyed", "node"),
    m.Listen: Topic("device-listen", "node"),
    m.Heard: Topic("device-heard", "node"),
    m.Ping: Topic("device-ping", "node"),
    m.Echoes: Topic("device-echoes", "node"),
    m.Shaken: Topic("device-shaken", "node"),
    m.Drive: Topic("device-drive", "node"),
    m.Bumped: Topic("device-bumped", "node"),
}


class Subscription(NamedTuple):
    """Selects the messages of one type (or of all, with `Message`), and optionally only those with one key."""

    kind: type[m.Message]
    key: str | None = None

    def prefix(self, site: str) -> str:
        return topic_path(site, None if self.kind is m.Message else TOPICS[self.kind].name, self.key)

    def matches(self, message: m.Message) -> bool:
        return isinstance(message, self.kind) and (self.key is None or self.key == _key_of(message))


def topic_of(site: str, message: m.Message) -> str:
    name, key, source = TOPICS[type(message)]
    return topic_path(site, name, key and getattr(message, key), source and getattr(message, source))


@lru_cache(maxsize=32_768)
def topic_path(*levels: str | None) -> str:
    return "dopplernet/" + "".join(quote(level, safe="") + "/" for level in levels if level is not None)


def _key_of(message: m.Message) -> str | None:
    field = TOPICS[type(message)].key_field
    return None if field is None else str(getattr(message, field))
