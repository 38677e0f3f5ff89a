"""A fit that is cut short loses nothing, and a file that is not its own is never touched."""

import functools
import signal

import networkx as nx
import numpy as np
import pytest

import qtnvi
from qtnvi.density import archive
from qtnvi.fitting.codec import decode, encode
from tests.fitting.faults import FITS, Watched, answers, curved, full_disk, in_another_process

pytestmark = pytest.mark.filterwarnings("ignore::qtnvi.FitWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.npz"


def crash():
    raise ZeroDivisionError("the model's own")


def stop_at(step):
    return lambda progress: progress.step == step


@functools.cache
def unbroken(name):
    counted, steps = Watched(name), []
    return counted.fit(callback=steps.append), counted.points, steps


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_a_fit_that_crashes_ends_as_an_unbroken_one(name, path):
    wanted, points, steps = unbroken(name)
    with pytest.raises(ZeroDivisionError) as caught:
        Watched(name, 0.7 * points, crash).fit(checkpoint=path)
    assert caught.traceback[-1].name == "crash"
    report, resumed = qtnvi.load(path).report, []
    assert (report.reliable, report.stop_reason) == (False, "unfinished")
    q = Watched(name).fit(checkpoint=path, callback=resumed.append)
    np.testing.assert_array_equal(answers(q), answers(wanted))
    assert [(s.name, s.note, s.losses) for s in q.report.stages] == [
        (s.name, s.note, s.losses) for s in wanted.report.stages
    ]
    assert len(resumed) < len(steps) and resumed == steps[len(steps) - len(resumed) :]


@pytest.mark.parametrize(("name", "step"), [("paper", 7), ("whole", 19), ("whole", 22), ("imitate", 9)])
@pytest.mark.slow
def test_a_stopped_fit_goes_on_from_its_step(name, step, path):
    (wanted, _, steps), before, after = unbroken(name), [], []
    Watched(name).fit(checkpoint=path, callback=lambda progress: before.append(progress) or progress.step == step)
    q = Watched(name).fit(checkpoint=path, callback=after.append)
    assert before[-1].step == step and before + after == steps
    np.testing.assert_array_equal(answers(q), answers(wanted))


@pytest.mark.slow
def test_a_kill_in_the_midst_of_a_write_leaves_the_earlier_file_whole(path):
    saved = path.with_name("saved.npz")
    code = f"""
def die(file, **arrays):
    file.write(b"PK"), file.flush(), os.kill(os.getpid(), 9)

def watch(progress):
    if progress.stage == "train" and progress.step == 8:
        q = qtnvi.load({str(path)!r})
        q.save({str(saved)!r})
        np.savez = die
        q.save({str(saved)!r})

Watched("imitate").fit(checkpoint={str(path)!r}, callback=watch)
"""
    assert in_another_process(code).returncode == -signal.SIGKILL
    np.testing.assert_array_equal(answers(qtnvi.load(saved)), answers(qtnvi.load(path)))
    (leftover,) = path.parent.glob(".saved.npz.*")
    leftover = leftover.rename(path.with_name(leftover.name.replace("saved", "fit")))
    steps = []
    q = Watched("imitate").fit(checkpoint=path, callback=steps.append)
    assert {progress.stage for progress in steps} == {"train"} and not leftover.exists()
    np.testing.assert_array_equal(answers(q), answers(unbroken("imitate")[0]))


def test_a_kill_during_the_first_write_leaves_no_file_behind(path):
    path.with_name(".fit.npz.0123abcd.tmp").write_bytes(b"PK")
    qtnvi.fit(qtnvi.Target(lambda x: -(x**2).sum(-1), dim=1), seed=0, checkpoint=path)
    assert list(path.parent.iterdir()) == [path]


def test_a_full_disk_costs_neither_the_earlier_file_nor_the_fit(path):
    early = Watched("paper").fit(checkpoint=path, callback=stop_at(3))
    before = path.read_bytes()
    with full_disk():
        with pytest.raises(qtnvi.QtnviError, match="cannot write"):
            early.save(path)
        with pytest.warns(RuntimeWarning, match="the last checkpoint stays"):
            q = Watched("paper").fit(checkpoint=path)
        with pytest.raises(qtnvi.QtnviError, match="cannot write"):
            Watched("paper").fit(checkpoint=path.with_name("new.npz"))
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]
    assert len(q.report.stages[-2].losses) == 12


def test_a_finished_checkpoint_is_the_fit(path):
    path.touch()  # as mktemp leaves it
    q = Watched("grids").fit(checkpoint=path, seed=None)
    again = (counted := Watched("grids")).fit(checkpoint=path, seed=None)
    assert counted.points == 16 and q.report.reliable
    assert again.report == q.report == qtnvi.load(path).report
    np.testing.assert_array_equal(answers(again), answers(q))


def test_a_fit_from_an_earlier_one_resumes_with_a_generator_of_any_kind(path):
    def fit(start, **options):
        seed = np.random.Generator(np.random.MT19937(3))
        return Watched("paper").fit(start=start, basis=qtnvi.Hermite(6), seed=seed, **options)

    (first := Watched("paper").fit()).save(path.with_name("first.npz"))
    fit(first, checkpoint=path, callback=stop_at(5))
    resumed = fit(qtnvi.load(path.with_name("first.npz")), checkpoint=path)
    np.testing.assert_array_equal(answers(resumed), answers(fit(first)))


def test_the_checkpoint_of_another_fit_is_refused(path):
    first = Watched("paper").fit(checkpoint=path, callback=stop_at(1))
    before, same = path.read_bytes(), {"log_prob": curved, "dim": 3}
    for target, options, message in [
        ({"log_prob": lambda x: curved(x - 1e-3)}, {}, "another target"),
        ({"dim": 4}, {}, "its dim is 3, not 4"),
        ({"names": list("abc")}, {}, "its names"),
        ({"bounds": {0: (-50, 50)}}, {}, "its bounds"),
        ({}, {"seed": 1}, "its seed is 0, not 1"),
        ({}, {"steps": 13}, "its steps is 12, not 13"),
        ({}, {"ansatz": qtnvi.Staircase(2, 1)}, "ancillas=0.*ancillas=1"),
        ({}, {"basis": qtnvi.Hermite(6)}, "its basis"),
        ({}, {"start": first}, "its start"),
    ]:
        with pytest.raises(qtnvi.QtnviError, match=message):
            qtnvi.fit(qtnvi.Target(**same | target), **{"seed": 0, **FITS["paper"][1], **options}, checkpoint=path)
    assert path.read_bytes() == before


def test_a_file_that_cannot_be_resumed_is_refused(path):
    q = Watched("paper").fit(checkpoint=path, callback=stop_at(1))
    content = archive.read(path)

    def altered(**changes):
        return lambda path: archive.write(path, {**content, "checkpoint": {**content["checkpoint"], **changes}})

    for write, message in [
        (q.save, "a saved fit, and not a checkpoint"),
        (lambda path: path.write_text("my thesis"), "not a saved qtnvi fit"),
        (altered(release="0.0.1"), "left unfinished by qtnvi 0.0.1"),
        (altered(journal=[["eval", "1"]]), "damaged checkpoint"),
    ]:
        write(path)
        before = path.read_bytes()
        with pytest.raises(qtnvi.QtnviError, match=message):
            Watched("paper").fit(checkpoint=path)
        assert path.read_bytes() == before
    with pytest.raises(qtnvi.QtnviError, match="folder does not exist"):
        Watched("paper", 0, crash).fit(checkpoint=path.parent / "absent" / "fit.npz")


def test_a_graph_comes_back_with_its_neighbours_in_order():
    graph = nx.empty_graph(12)
    graph.add_edges_from(np.random.default_rng(0).permutation(nx.gnm_random_graph(12, 30, seed=0).edges).tolist())
    first, second = decode(encode((graph, graph), []), [])
    assert first is second
    assert nx.to_dict_of_lists(first) == nx.to_dict_of_lists(graph)
