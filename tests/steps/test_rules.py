"""The rules of docs/architecture.md, for every step.

Two runs that the rules say must agree are compared bit for bit, so nothing here is statistical.
"""

import itertools
import pickle
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import pymc_twostage as ts
from pymc_twostage.kernels.hamiltonian.nuts import Trajectory
from pymc_twostage.kernels.reflection import Schedule
from pymc_twostage.steps import bending, cut
from pymc_twostage.variable.value import ValueCodec
from tests.steps.chains import KEPT, STEPS, Chain, contents, differences, tuned
from tests.steps.spatial import N

every_step = pytest.mark.parametrize("name", STEPS)
pytestmark = pytest.mark.filterwarnings("ignore:.*(collapsed|clearly dependent)")

#: All that a kept draw may change in a step. None of it is learnt and then used to move.
NOT_ADAPTATION = re.compile(
    "|".join(
        [
            r"\._iteration$|^_iteration$|\._turn$|^_tuning_left$",  # Counters.
            r"\.stage_two$|\._site_accept$|^_divergences$",  # Reported as stats.
            r"^_watch|^_sizes$|^_memory\.|^_gave_up$",  # Evidence for warnings.
            r"\.target\.held$|\._(proposals|uniforms|sums)$|^_step_size\.",  # Written before read.
            r"\._conditional\._last\b",  # A cache, with the position that it belongs to.
        ]
    )
)


@pytest.fixture
def quick_verdicts(monkeypatch):
    """Let what a chain remembers of its draws show within a few of them."""
    monkeypatch.setattr(bending, "_LOOKS", (KEPT - 2,))
    monkeypatch.setattr(bending.Bending, "is_bent", lambda *_: True)
    monkeypatch.setattr(cut.Memory, "exceeds", lambda self, size: self._count > 7)
    monkeypatch.setattr(cut, "LONGEST_INNER_CHAIN", 4 * cut.SHORTEST_INNER_CHAIN)


def after(name, seed, count):
    """Rewind a tuned chain, and return it with the point that some more iterations lead to."""
    chain, point = tuned(name)
    chain.reseed(seed)
    return chain, chain.run(point, count)[0]


def next_points(chain, point):
    chain.reseed(0)
    return [point for point, _ in chain.run(point, 4)[1]]


def test_the_default_step_is_tried_in_each_of_its_modes():
    steps = {name: tuned(name)[0].step for name in list(STEPS)[:5]}
    assert steps["gradient"]._exact_tuned is None
    assert steps["exact"]._alone
    assert steps["exact with NUTS"]._exact_tuned
    assert not steps["exact with NUTS"]._alone
    for name in ("guarded", "guarded in part"):
        assert len(steps[name]._sampler._collapsed[0].renewed)


@every_step
def test_a_step_remembers_nothing_of_the_point(name):
    """Another step changes one variable. Whether this one has just seen the others is no matter."""
    # A stale density changes no decision unless it is far from the true one.
    for changed, shift in itertools.product(tuned(name)[1], (0.5, 3.0)):
        chain, point = after(name, 1, 1)
        point = {**point, changed: np.asarray(point[changed] + shift)}
        seen = next_points(chain, point)
        chain, other = tuned(name)
        chain.run({key: np.asarray(value - 0.05) for key, value in other.items()}, 1)
        np.testing.assert_equal(next_points(chain, point), seen, changed)


@pytest.mark.parametrize("name", ["gradient", "guarded in part"])
def test_the_gaussian_of_a_trajectory_ignores_what_it_moves(name, monkeypatch):
    (chain, point), metrics, run = tuned(name), [], Trajectory.run

    def spy(self, start, *arguments):
        metrics.append(self._metric)
        return run(self, start, *arguments)

    monkeypatch.setattr(Trajectory, "run", spy)
    sampler = chain.step._sampler.joint
    held = [element for moves in chain.step._sampler._collapsed for element in moves.renewed]
    rng = np.random.default_rng(0)
    position = sampler.target.position(*chain.step._read(point), rng)
    for _ in range(2):
        shift = rng.normal(0, 0.05, len(position))
        shift[held] = 0.0
        sampler.step(sampler.target(position + shift), rng, False, held)
    first, second = (metric.colour(position) for metric in metrics)
    np.testing.assert_allclose(first, second, atol=1e-9)


def test_the_gaussian_of_the_collapsed_moves_ignores_what_it_moves():
    chain, point = tuned("guarded in part")
    rng, sampler = np.random.default_rng(0), chain.step._sampler
    conditional = sampler._collapsed[0]._conditional
    here = sampler.joint.target.position(*chain.step._read(point), rng)
    there = here + rng.normal(0, 0.3, len(here))
    there[conditional.given] = here[conditional.given]
    white = rng.normal(size=len(conditional.latent(here)))
    np.testing.assert_array_equal(*(conditional.at(at).colour(white) for at in (here, there)))


def test_the_gaussian_of_exact_ais_ignores_what_it_moves():
    chain, point = tuned("ais")
    rng, sampler = np.random.default_rng(0), chain.step._sampler
    values, (white, *scores) = chain.step._likelihood.values(point), rng.normal(size=(3, N))
    # This likelihood is Gaussian, so another point of expansion would show only in the rounding.
    first, second = (sampler.begin(own, values, rng).gaussian.colour(white) for own in scores)
    np.testing.assert_array_equal(first, second)


@every_step
@pytest.mark.parametrize("tuning", [True, False], ids=["tuned", "untuned"])
def test_nothing_adapts_after_tuning(name, tuning, quick_verdicts):
    chain, point = tuned(name)
    if not tuning:
        point = chain.begin(1)
        chain.step.stop_tuning()
        point = chain.run(point, 1)[0]
    before = contents(chain.step)
    chain.run(point, KEPT)
    changed = differences(before, contents(chain.step))
    assert {path for path in changed if not NOT_ADAPTATION.search(path)} == set()


@every_step
def test_kept_draws_do_not_change_how_a_chain_moves(name, quick_verdicts):
    point = tuned(name)[1]
    first, second = (next_points(after(name, seed, KEPT)[0], point) for seed in (1, 2))
    np.testing.assert_equal(first, second)


def test_only_tuning_starts_ais_with_draws_that_ignore_the_outcome():
    def is_a_move(tune):
        chain = tuned("ais")[0]
        point, chain.step.tune = chain.begin(0), tune
        return np.isfinite(chain.step.step(point)[1][0]["zeta_ais_slice_accept"])

    assert (is_a_move(tune=True), is_a_move(tune=False)) == (False, True)


def test_reflections_become_rare_only_in_tuning():
    def tries(tune):
        schedule, rng = Schedule(), np.random.default_rng(0)
        return len([schedule.accepts(-99.0, rng, tune) for _ in range(100) if schedule.is_due()])

    assert tries(tune=True) < tries(tune=False) == 100


@every_step
def test_a_chain_owes_nothing_to_the_one_before(name, quick_verdicts):
    chain = tuned(name)[0]
    first = chain.finish(chain.begin(1), chain.tuning)
    chain.run(chain.begin(2), 9)
    np.testing.assert_equal(chain.finish(chain.begin(1), chain.tuning), first)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.both) if n in ("ais", "cut") else n for n in STEPS]
)
def test_a_saved_state_restores_the_chain(name, quick_verdicts):
    chain = tuned(name)[0]
    early = 3 * chain.tuning // 4
    point = chain.run(chain.begin(1), early)[0]
    saved = pickle.dumps(chain.step.sampling_state)
    whole = chain.finish(point, chain.tuning - early)
    chain.run(chain.begin(2), 3)
    chain.step.sampling_state = pickle.loads(saved)
    np.testing.assert_equal(chain.finish(point, chain.tuning - early), whole)


@pytest.mark.parametrize("name", ["gradient", "exact", "ais", "resample", "iis", "cut"])
def test_a_saved_state_leaves_nothing_out(name):
    """A new step that is given the state holds all that the old one does, and moves as it does."""
    old, new = Chain(name), Chain(name)
    point = old.run(old.begin(0), old.tuning)[0]
    old.step.stop_tuning()
    point = old.run(point, 3)[0]
    new.step.sampling_state = pickle.loads(pickle.dumps(old.step.sampling_state))
    missing = differences(contents(old.step), contents(new.step))
    assert missing <= {"_exact.tune", "_step_size.factor"}  # Each iteration sets these first.
    ends = [chain.run(point, 1)[0] for chain in (old, new)]
    for variable in point:
        np.testing.assert_allclose(*(end[variable] for end in ends), atol=1e-6)


@pytest.mark.both
@pytest.mark.parametrize("marginals", ["normal", "flexible"])
def test_no_value_of_a_step_has_an_infinite_logp(marginals):
    """Far scores round to exposures on a bound, and stored draws may lie on one."""
    draws = np.random.default_rng(0).beta(0.5, 2, (200, 4))
    draws[0] = 0.0, 1.0, 0.0, 1.0
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", draws, marginals=marginals, lower=0, upper=1)
    codec, logp = ValueCodec(zeta.owner.op.stage_one, True), model.compile_logp(mode="FAST_COMPILE")
    expected, name = codec.partial.density.dependence.log_density, model.value_vars[0].name
    for size in (10.0, 60.0, 1000.0):
        scores = size * np.array([-1, 1, 1, -1])
        assert logp({name: codec.from_scores(scores)}) == pytest.approx(expected(scores))
    # The number that stands for a row is no score. As one, it could swamp the energy of NUTS.
    assert logp({name: codec.from_rows(np.zeros(4, int))}) == pytest.approx(expected(np.zeros(4)))


@pytest.mark.parametrize("name", ["gradient", "exact", "exact with NUTS", "guarded"])
def test_lp_is_the_log_density_of_the_draw(name):
    chain, point = tuned(name)
    point, (stats,) = chain.step.step(point)
    logp = chain.model.compile_logp(mode="FAST_COMPILE")
    assert stats["model_logp"] == pytest.approx(logp(point))


def test_the_tests_that_the_rules_name_exist():
    root = Path(__file__).parents[2]
    page = (root / "docs" / "architecture.md").read_text(encoding="utf-8")
    code = "".join(path.read_text(encoding="utf-8") for path in root.glob("tests/**/test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", page))
    assert named
    assert named <= set(re.findall(r"^def (\w+)", code, re.MULTILINE))
