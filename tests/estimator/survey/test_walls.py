from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pytest

from dopplernet.estimator.survey.result import Survey
from dopplernet.estimator.survey.solver import walls
from dopplernet.estimator.survey.surveyor import Surveyor
from dopplernet.experiments.scenes.offices import office
from dopplernet.experiments.scenes.survey import Field, block, scatter


def survey(
    field: Field, given_m: Mapping[str, Sequence[float]] | None = None, *, is_patient: bool = True, seed: int = 0
) -> Survey:
    surveyor = Surveyor({**field.unsurveyed(), **(given_m or {})}, is_patient=is_patient, seed=seed)
    surveyor.add(field.readings)
    return surveyor.result()


def is_warned(found: Survey) -> bool:
    return any("blocked" in words for words in found.warnings)


def error_sigmas(field: Field, found: Survey) -> float:
    sigmas_m = [place.sigma_m for place in found.placed.values()]
    return float(np.linalg.norm(field.errors_m(found.placed)) / np.linalg.norm(sigmas_m))


@pytest.mark.slow
@pytest.mark.parametrize("is_patient", [True, False])
@pytest.mark.parametrize("seed", [101, 102, 129])
def test_an_office_is_mapped_with_a_warning_and_an_honest_sigma(seed: int, is_patient: bool) -> None:
    found = survey(field := office(seed), is_patient=is_patient)
    assert is_warned(found)
    assert not found.unplaced
    assert field.errors_m(found.placed).mean() < 0.1 * np.ptp(list(field.true_m.values()), axis=0).max()
    assert 0.2 < error_sigmas(field, found) < 2.5


@pytest.mark.parametrize("seed", [0, 261])
def test_among_few_nodes_the_worst_one_adds_to_the_evidence_of_walls(seed: int) -> None:
    assert is_warned(survey(office(seed), is_patient=False))


@pytest.mark.slow
def test_the_seed_decides_the_search() -> None:
    field = office(126)
    assert survey(field, seed=1).placed == survey(field, seed=1).placed != survey(field, seed=2).placed


def test_surveyed_nodes_put_an_office_in_their_frame() -> None:
    field = office(126)
    found = survey(field, {node: (*field.true_m[node], 0.0) for node in ("s0", "s2", "s5")})
    assert np.mean([math.dist(place[:2], field.true_m[node]) for node, place in found.placed.items()]) < 2


def test_a_map_too_large_for_a_second_look_has_a_wide_sigma(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(walls, "MAX_NODES", 5)
    found = survey(field := office(126))
    assert is_warned(found)
    assert error_sigmas(field, found) < 2.5


@pytest.mark.parametrize("echo_fraction", [0.0, 0.2])
def test_echoes_that_come_and_go_are_not_walls(echo_fraction: float) -> None:
    assert not is_warned(survey(scatter(block(5, 4), np.random.default_rng(0), echo_fraction=echo_fraction)))
