"""Real Stan. Four programs are compiled: conjugate.stan by qtnvi and by pystan, nestings.stan, and eight schools."""

import asyncio
import json
import math
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats

import qtnvi
from qtnvi import interop
from qtnvi.bench.posteriors import posterior
from qtnvi.bench.results import Results
from qtnvi.cli import main
from qtnvi.density import archive
from qtnvi.targets.stan_names import label
from tests.interop.stan_engines import ADAPTERS, ALL_TYPES, CODE, DATA, NESTINGS, SEEN, StanModel, pystan_conjugate

pytest.importorskip("httpstan", reason="needs the extra stan")
pytestmark = pytest.mark.filterwarnings(
    "ignore:::marshmallow.fields", "ignore:::httpstan.schemas", "ignore:pkg_resources"
)

POINTS = np.random.default_rng(0).normal(size=(20, 9))

HOW_TO = (Path(__file__).parents[2] / "docs/howto/stan.md").read_text(encoding="utf-8")
SCHOOLS = re.search(r'code = """(.*?)"""', HOW_TO, re.DOTALL)[1]
SCHOOLS_DATA = json.loads(re.search(r"data = (.*)", HOW_TO)[1])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=ADAPTERS)
def conjugate(request):
    return lambda **changes: ADAPTERS[request.param](CODE, DATA | changes)


def test_values_are_pystans(conjugate):
    target, pystan = conjugate(), pystan_conjugate()
    assert target.names[:5] == ["rate", "share[1]", "share[2]", "level[1,1]", "level[2,1]"]
    np.testing.assert_allclose(target.log_prob(POINTS), [pystan.log_prob(x) for x in POINTS.tolist()], 0, 1e-8)
    np.testing.assert_allclose(target.score(POINTS), [pystan.grad_log_prob(x) for x in POINTS.tolist()], 0, 1e-8)
    values, own = target.constrain(np.asfortranarray(POINTS)), pystan.constrain_pars(POINTS[3].tolist())
    assert list(values) == ["rate", "share", "level", "wait", "noise"]
    np.testing.assert_allclose(np.hstack([v[3].ravel("F") for v in values.values()])[:-1], own[:-1], 1e-12)


def test_the_density_and_the_score_together_are_pystans(conjugate):
    target, pystan = conjugate(highest=1.0), pystan_conjugate()
    x = np.tile(POINTS, (30, 1))  # more than one call of the library takes
    kept = x[:, 0] < 0
    log_p, score = target._both(np.asfortranarray(x))
    own_log_p = np.tile([pystan.log_prob(point) for point in POINTS.tolist()], 30)
    own_score = np.tile([pystan.grad_log_prob(point) for point in POINTS.tolist()], (30, 1))
    np.testing.assert_allclose(log_p, np.where(kept, own_log_p, -np.inf), 0, 1e-11, strict=True)
    np.testing.assert_allclose(score, np.where(kept[:, None], own_score, 0), 0, 1e-11, strict=True)
    np.testing.assert_array_equal(log_p, target.log_prob(x))
    assert [part.shape for part in target._both(x[:0])] == [(0,), (0, 9)]


def test_bridgestan_is_asked_once_a_point_for_both():
    model = Mock(wraps=StanModel(CODE, DATA))
    target = interop.from_bridgestan(model)
    model.reset_mock()
    target._both(POINTS)
    assert [name for name, _, _ in model.method_calls] == ["log_density_gradient"] * len(POINTS)


def test_a_conjugate_model_reaches_arviz(conjugate):
    pytest.importorskip("arviz_base", reason="needs the extra arviz")
    target = conjugate()
    tree = interop.to_arviz(qtnvi.fit(target, seed=0), target, draws=20_000, seed=0)
    draws = {name: tree["posterior"][name].values[0] for name in ("rate", "share", "level")}
    pairs = [(draws["rate"], stats.gamma(11, scale=1 / 4))]
    pairs += [(draws["share"][:, k], stats.beta(1 + n, 19 - n)) for k, n in enumerate(DATA["votes"])]
    pairs += [(draws["level"][:, i, j], stats.norm(SEEN[i][j] / 2, 0.5**0.5)) for i, j in np.ndindex(2, 3)]
    assert max(stats.kstest(sample, exact.cdf).statistic for sample, exact in pairs) < 0.02


def test_the_report_gives_the_evidence_with_the_constants_that_stan_drops(conjugate):
    events, votes = np.array(DATA["events"]), np.array(DATA["votes"])
    exact = math.lgamma(2 + events.sum()) - (2 + events.sum()) * math.log(4) - sum(map(math.lgamma, events + 1))
    exact += stats.dirichlet_multinomial.logpmf(votes, [1, 1, 1], votes.sum()) - math.log(2)  # a flat prior of 1
    report = qtnvi.fit(conjugate(rows_seen=0, seen=[]), seed=0).report
    assert float(re.search(r"Stan drops.*with them (\S+)", str(report))[1]) == pytest.approx(exact, abs=2e-3)
    assert abs(report.log_evidence - exact) > 1


def test_eight_schools_match_the_reference(posterior):
    reference = posterior("eight_schools_noncentered").reference_draws()
    target = interop.from_stan(SCHOOLS, SCHOOLS_DATA)
    draws = target.constrain(qtnvi.fit(target, seed=0).sample(40_000, seed=0))
    for name, expected in target.constrain(reference).items():
        assert (np.abs(draws[name].mean(0) - expected.mean(0)) < 0.05 * expected.std(0)).all(), name


def test_a_rejection_is_a_zero_density(conjugate):
    target, kept = conjugate(highest=1.0), POINTS[:, 0] < 0
    np.testing.assert_array_equal(target.log_prob(POINTS), np.where(kept, conjugate().log_prob(POINTS), -np.inf))
    assert not target.score(POINTS)[~kept].any()
    assert not (target.log_prob(1e3 * POINTS) == np.inf).any()
    with pytest.warns(UserWarning, match="rejects each of 100 points.*the rate is above 0"):
        conjugate(highest=0.0)


@pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")
def test_a_fit_across_a_rejection_finishes_in_silence(capfd, tmp_path):
    q = qtnvi.fit(interop.from_stan(CODE, DATA | {"highest": 3.5, "rows_seen": 0, "seen": []}), seed=0)
    exact = stats.gamma(11, scale=1 / 4)
    assert np.exp(q.quantile(0.5)[0]) == pytest.approx(exact.ppf(exact.cdf(3.5) / 2), abs=0.1)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_generated_quantities_are_random_and_repeat():
    target, x = interop.from_stan(CODE, DATA), np.random.default_rng(0).normal(size=(5000, 9))
    noise = target.constrain(x)["noise"]
    assert stats.kstest(noise, "norm").statistic < 0.03
    np.testing.assert_array_equal(target.constrain(x[7:9])["noise"], noise[7:9])


def test_two_programs_live_in_an_event_loop_and_in_threads():
    async def both():
        return interop.from_stan(CODE, DATA), interop.from_stan(SCHOOLS, SCHOOLS_DATA)

    jobs = [(t, np.random.default_rng(0).normal(size=(3000, t.dim))) for t in asyncio.run(both())] * 4
    y, sigma = np.array(SCHOOLS_DATA["y"]), np.array(SCHOOLS_DATA["sigma"])
    assert jobs[1][0].log_prob(np.zeros(10)) == pytest.approx(-((y / sigma) ** 2).sum() / 2 - np.log1p(1 / 25))
    with ThreadPoolExecutor(4) as pool:
        for (target, x), score in zip(jobs, pool.map(lambda job: job[0].score(job[1]), jobs), strict=True):
            np.testing.assert_array_equal(score, target.score(x))


def test_a_fit_in_a_worker_process_is_the_same():
    target = interop.from_stan(CODE, DATA)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        q = qtnvi.fit(target, seed=0, executor=pool)
    np.testing.assert_allclose(q.log_prob(POINTS), qtnvi.fit(target, seed=0).log_prob(POINTS), atol=1e-6)


@pytest.mark.parametrize(
    ("code", "changes", "message"),
    [
        ("parameters { real x }", {}, "Syntax error.*line 1"),
        ("data { int N; }", {}, "no parameters"),
        ("absent.stan", {}, "cannot read absent.stan"),
        (None, {}, "text or its path"),
        (CODE, {"N": 4}, "do not suit.*events"),
        (CODE, {"votes": [1, -1, 1]}, r"votes\[2\] is -1"),
        (CODE, {"pick": 4}, "failed.*out of range"),
    ],
    ids=range(7),
)
def test_bad_programs_and_data_name_the_cause(code, changes, message):
    with pytest.raises(qtnvi.QtnviError, match=message):
        interop.from_stan(code, DATA | changes)


def test_a_missing_compiler_and_a_wrong_model_are_named(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(qtnvi.QtnviError, match="install g"):
        interop.from_stan("parameters { real never_compiled; }")
    with pytest.raises(qtnvi.QtnviError, match=r"takes a bridgestan\.StanModel"):
        interop.from_bridgestan("model.stan")


def test_the_command_line_gives_constrained_draws(capsys, monkeypatch):
    Path("model.stan").write_bytes(CODE.replace("\n", "\r\n").encode("utf-8-sig"))
    Path("data.json").write_text(json.dumps(DATA | {"highest": "Inf", "private": "unused"}), encoding="utf-16")
    assert main(["fit", "model.stan", "--data", "data.json", "-o", "fit.npz"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"^share\[3\] .*^wait ", printed, re.MULTILINE | re.DOTALL)
    rate = qtnvi.load("fit.npz").sample(20_000, seed=0)[:, 0]
    assert float(re.search(r"^rate +(\S+)", printed, re.MULTILINE)[1]) == pytest.approx(np.exp(rate).mean(), rel=0.01)
    assert main(["summary", "fit.npz"]) == 0
    assert capsys.readouterr().out == printed
    assert "private" not in archive.read("fit.npz")["stan"]["data"]
    Path("model.stan").unlink()
    assert main(["sample", "fit.npz", "-n", "5", "--seed", "1", "-o", "draws.csv"]) == 0
    header, *rows = Path("draws.csv").read_text().splitlines()
    assert header.startswith('rate,share[1],share[2],share[3],"level[1,1]","level[1,2]"')
    x = qtnvi.load("fit.npz").sample(5, seed=1)
    np.testing.assert_allclose(np.loadtxt(rows, delimiter=",")[:, [0, 5]], np.c_[np.exp(x[:, 0]), x[:, 5]])
    assert main(["sample", "fit.npz", "-n", "0"]) == 0
    assert capsys.readouterr().out == f"{header}\n"
    assert main(["sample", "fit.npz", "--ess", "50", "--seed", "1"]) == 0
    out, err = capsys.readouterr()
    assert (out.splitlines()[0], len(out.splitlines())) == (header, 201)
    assert "200 corrected draws" in err

    monkeypatch.setitem(sys.modules, "httpstan", None)
    assert main(["summary", "fit.npz"]) == 0
    assert re.search(r"unconstrained coordinates.*\[stan\]", capsys.readouterr().out)
    assert main(["sample", "fit.npz"]) == 1
    assert re.search(r"\[stan\].*--unconstrained", capsys.readouterr().err)
    assert main(["sample", "fit.npz", "-n", "5", "--seed", "1", "--unconstrained"]) == 0
    np.testing.assert_array_equal(np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=","), x)
    assert main(["fit", "ring", "--data", "data.json"]) == 1


def a_clone(folder, further_files=()):
    entry = {"model_name": "conjugate", "data_name": "poll", "reference_posterior_name": "poll"}
    files = {
        "posteriors/poll-conjugate.json": json.dumps(entry),
        "data/data/poll.json": json.dumps(DATA),
        "models/stan/conjugate.stan": CODE,
    }
    for name, text in (files | dict(further_files)).items():
        (file := folder / "posterior_database" / name).parent.mkdir(parents=True)
        file.write_text(text)


def test_any_posterior_loads_by_name(tmp_path, capsys):
    a_clone(tmp_path)
    expected = interop.from_stan(CODE, DATA).log_prob(POINTS)
    np.testing.assert_array_equal(interop.from_posteriordb("conjugate", tmp_path).log_prob(POINTS), expected)
    assert main(["fit", "posteriordb:poll-conjugate", "--posteriordb", str(tmp_path)]) == 0
    assert "share[2]" in capsys.readouterr().out


def test_a_posteriors_names_and_data_are_read_as_any_programs(tmp_path):
    a_clone(tmp_path, {"models/stan/conjugate.stan": NESTINGS})
    data = json.dumps(ALL_TYPES | {"label": "予定表"}, ensure_ascii=False)
    (tmp_path / "posterior_database/data/data/poll.json").write_text(data, encoding="cp932")
    target = interop.from_posteriordb("conjugate", tmp_path)
    assert target.score(np.zeros(target.dim))[target.names.index("a[2,1]")] == 121
    # The benchmarks take reference draws back to these coordinates.
    x = np.random.default_rng(0).normal(size=(3, target.dim))
    np.testing.assert_allclose(target._engine.unconstrain(target._engine.parameters(x)), x, atol=1e-10)


def test_the_benchmark_scores_any_posterior_on_its_reference_draws(tmp_path, monkeypatch):
    """The reference is written constrained, so the benchmark must find the very points again."""
    values = interop.from_stan(CODE, DATA).constrain(POINTS)
    chain = {
        label(name, tuple(n + 1 for n in index)): array[:, *index].tolist()
        for name, array in values.items()
        for index in np.ndindex(array.shape[1:])
    }
    a_clone(tmp_path, {"reference_posteriors/draws/draws/poll.json": json.dumps([chain])})
    monkeypatch.setenv("POSTERIORDB", str(tmp_path))
    np.testing.assert_allclose(posterior("conjugate")[1], POINTS, atol=1e-8)
    assert (
        main(["bench", "posteriors", "--target", "conjugate", "--method", "qtnvi", "--seeds", "1", "--out", "o"]) == 0
    )
    assert float(Results("o").rows()[0]["fisher"]) > 0
