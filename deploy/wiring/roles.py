"""The table of roles. The wiring, the rights, the systemd units, the launcher and the map's node list come from it."""

from __future__ import annotations

from dopplernet.broker import messages as m
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.builders.estimator import build_estimator
from dopplernet.deploy.wiring.builders.gateway import build_gateway
from dopplernet.deploy.wiring.builders.inlet import build_inlet
from dopplernet.deploy.wiring.builders.mobiles import build_robot, build_tag
from dopplernet.deploy.wiring.builders.recorder import build_recorder
from dopplernet.deploy.wiring.builders.scheduler import build_scheduler
from dopplernet.deploy.wiring.builders.stations import build_anchor, build_assistant, build_radar
from dopplernet.deploy.wiring.builders.store import build_store
from dopplernet.deploy.wiring.builders.world import build_world
from dopplernet.deploy.wiring.role import Key, Need, Role, Stage, topic
from dopplernet.deploy.wiring.run import Run
from dopplernet.nodes.gateway.kinds import GATEWAY_KINDS

ANY = Key.ANY
OWN_ID = Key.OWN_ID
RADAR_TARGET = Key.RADAR_TARGET
TO_WORLD = (m.Keyed, m.Listen, m.Ping, m.Drive)
FROM_WORLD = (m.Heard, m.Echoes, m.Shaken, m.Bumped)


def _has_store(site: Site) -> bool:
    return site.store is not None


def _has_unlisted_targets(site: Site) -> bool:
    return site.inlet is not None or site.follows_people()


def _has_one_radar_target(site: Site) -> bool:
    return bool(site.radar) and not site.follows_people()


def _has_sockets(run: Run) -> bool:
    return not run.mode.is_virtual


# A role comes after those that it depends on.
ROLES = [
    Role(
        "recorder",
        build_recorder,
        reads=[topic(m.Message)],
        runs_in=lambda run: run.recording is not None,
        needs=[Need.RECORDINGS_FOLDER],
        stage=Stage.ARCHIVE,
        is_background=True,
    ),
    Role(
        "world",
        build_world,
        reads=[topic(kind) for kind in TO_WORLD],
        writes=[topic(kind) for kind in (m.Truth, *FROM_WORLD)],
        runs_in=Run.has_world,
        stage=Stage.WORLD,
        # The truth is then on the same clock as the fixes that it is compared with.
        has_site_time=lambda run: run.mode.shares_clock,
    ),
    Role(
        "store",
        build_store,
        reads=[topic(m.Fix), topic(m.Placed), topic(m.Recall), topic(m.Resent)],
        writes=[topic(m.Date), topic(m.Remembered), topic(m.RememberedPlace), topic(m.Resend)],
        needs=[Need.DATABASE],
        stage=Stage.ARCHIVE,
        is_background=True,
    ),
    Role(
        "scheduler",
        build_scheduler,
        reads=[topic(m.SyncRequest), topic(m.Health), topic(m.Request), topic(m.ReadingMessage), topic(m.Fix)],
        writes=[topic(m.SyncReply), topic(m.Grant), topic(m.Date, when=lambda site: not _has_store(site))],
        has_site_time=lambda _: True,
    ),
    Role(
        "estimator",
        build_estimator,
        reads=[
            topic(m.Health),
            topic(m.Request),
            topic(m.ReadingMessage),
            topic(m.Placed),
            topic(m.Fix, when=Site.follows_people),
            topic(m.Remembered, when=_has_store),
            topic(m.Resend, when=_has_store),
        ],
        writes=[
            topic(m.Fix),
            # It writes the receipts of targets that have no node of their own.
            topic(m.Receipt, when=_has_unlisted_targets),
            topic(m.Receipt, RADAR_TARGET, when=_has_one_radar_target),
            topic(m.Recall, OWN_ID, when=_has_store),
            topic(m.Resent, OWN_ID, when=_has_store),
        ],
        needs=[Need.COMPILED_TRACKER],
    ),
    Role(
        "gateway",
        build_gateway,
        reads=[*map(topic, GATEWAY_KINDS), topic(m.UploadResult)],
        writes=[topic(m.Crossing), topic(m.Order), topic(m.Upload), topic(m.Recall, OWN_ID, when=_has_store)],
        runs_in=_has_sockets,
        needs=[Need.DATABASE],
        is_background=True,
    ),
    Role(
        "inlet",
        build_inlet,
        reads=[topic(m.Upload), topic(m.Health)],
        writes=[topic(m.ReadingMessage), topic(m.Sighting), topic(m.UploadResult)],
        runs_in=_has_sockets,
    ),
    Role("assistant", build_assistant, reads=[topic(m.Grant)]),
    Role(
        "anchor",
        build_anchor,
        reads=[
            topic(m.Grant),
            topic(m.Sighting, OWN_ID),
            topic(m.SurveyNote, OWN_ID),
            topic(m.RememberedPlace, OWN_ID, when=_has_store),
        ],
        writes=[
            topic(m.ReadingMessage, ANY, OWN_ID),
            topic(m.SurveyNote, ANY, OWN_ID),
            topic(m.Placed, OWN_ID),
            topic(m.Recall, OWN_ID, when=_has_store),
        ],
    ),
    Role(
        "radar",
        build_radar,
        reads=[
            topic(m.ReadingMessage, RADAR_TARGET),
            topic(m.Fix, RADAR_TARGET, when=_has_one_radar_target),
            topic(m.Fix, when=Site.follows_people),
        ],
        writes=[topic(m.ReadingMessage, RADAR_TARGET, OWN_ID)],
    ),
    Role(
        "tag",
        build_tag,
        reads=[topic(m.Grant), topic(m.Fix, OWN_ID), topic(m.Remembered, OWN_ID, when=_has_store)],
        writes=[topic(m.Request, OWN_ID), topic(m.Receipt, OWN_ID), topic(m.Recall, OWN_ID, when=_has_store)],
    ),
    Role(
        "robot",
        build_robot,
        reads=[
            topic(m.Grant),
            topic(m.ReadingMessage, OWN_ID),
            topic(m.Order, OWN_ID),
            topic(m.Resend, when=_has_store),
        ],
        writes=[
            topic(m.Request, OWN_ID),
            topic(m.Fix, OWN_ID),
            topic(m.Receipt, OWN_ID),
            topic(m.Progress, OWN_ID),
            topic(m.Resent, OWN_ID, when=_has_store),
        ],
        needs=[Need.STATE_FOLDER],
    ),
]
