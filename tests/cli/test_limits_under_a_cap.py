"""Sites, experiments and windows that are just past a limit or far past it, with 1 GB of memory."""

import subprocess

import pytest

from dopplernet.deploy.site.loading import load_site
from dopplernet.experiments.sweep.definition import load_experiment
from tests.support import COMMAND

CHECK, SWEEP = "check big.toml", "experiment big.toml --out out"
SIGNAL = "signal /dev/zero --as radar --format cu8 --rate 1 --window"
STUDY = '[[study]]\nname = "big"\n'


def many(entry, count):
    return "".join(entry.replace("@", str(number)) for number in range(count))


def anchors(count):
    return many('[[anchor]]\nid="a@"\nposition=[1,0]\n', count)


def zones(count):
    return many('[[zone]]\nid="@"\ncorners=[[0,0],[1,1]]\n', count)


def robot(waypoints):
    return f'[[robot]]\nid = "r"\nwaypoints = [{"[1,2]," * waypoints}]\n'


def sweep(keys, values):
    return STUDY + "seeds = 1\n" + many(f"sweep.key@ = {list(range(values))}\n", keys)


CASES = {
    "2001 nodes": (CHECK, lambda: anchors(1998), "2001 nodes"),
    "100,000 anchors": (CHECK, lambda: anchors(100_000), "100003 nodes"),
    "100,000 anchors in a list": (
        CHECK,
        lambda: "anchor = [" + many('{id="a@",position=[1,0]},', 100_000) + "]",
        "100003 nodes",
    ),
    "1025 tags": (CHECK, lambda: "[[crowd]]\ncount = 1000\n[[crowd]]\ncount = 25", "1025 tags"),
    "1025 tags on long routes": (
        CHECK,
        lambda: many(f'[[tag]]\nid = "t@"\nroute = [{"[1,2]," * 600}]\n', 1000) + "[[crowd]]\ncount = 25",
        "1025 tags",
    ),
    "150,000 tags": (CHECK, lambda: many('[[tag]]\nid="t@"\n', 150_000), "150000 tags"),
    "a billion tags": (CHECK, lambda: "[[crowd]]\ncount = 1_000_000_000", "1024"),
    "1001 zones": (CHECK, lambda: zones(1001), "1000"),
    "90,000 zones": (CHECK, lambda: zones(90_000), "90000 zones"),
    "1001 waypoints": (CHECK, lambda: robot(1001), "1000"),
    "600,000 waypoints": (CHECK, lambda: robot(600_000), "600000 waypoints"),
    "a site of 4,000,001 characters": (CHECK, lambda: "#" * 4_000_001, "4000000 characters"),
    "a site of 500 MB": (CHECK, 500_000_000, "4000000 characters"),
    "an experiment of 500 MB": (SWEEP, 500_000_000, "4000000 characters"),
    "100,001 trials": (SWEEP, lambda: STUDY + "seeds = 9091\nsweep.a = [0,1,2,3,4,5,6,7,8,9,10]", "100001 trials"),
    "10^12 trials": (SWEEP, lambda: sweep(4, 1000), f"{10**12} trials"),
    "10^5000 trials": (SWEEP, lambda: sweep(5000, 10), "limit is 100000"),
    "a sweep of 500,000 values": (SWEEP, lambda: sweep(1, 500_000), "500000 trials"),
    "34,000 studies": (SWEEP, lambda: many('[[study]]\nname="s@"\n', 34_000), "102000 trials"),
    "150,000 studies": (SWEEP, lambda: many('[[study]]\nname="s@"\n', 150_000), "limit is 100000"),
    "a window of 2^24 + 1": (f"{SIGNAL} {2**24 + 1}", str, "to 16777216"),
    "a window of 10^11": (f"{SIGNAL} 1e11", str, "to 16777216"),
}


def run_capped(name, folder):
    command, content, _ = CASES[name]
    with (folder / "big.toml").open("w") as file:
        file.truncate(content) if isinstance(content, int) else file.write(content())
    words = ["sh", "-c", 'ulimit -v 1000000; exec "$@"', "sh", COMMAND, *command.split()]
    return subprocess.run(words, cwd=folder, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("name", CASES)
def test_what_is_past_a_limit_is_refused(name, tmp_path):
    done = run_capped(name, tmp_path)
    assert done.returncode == 2, done.stderr
    assert CASES[name][2] in done.stderr


def test_a_long_site_at_its_limits_is_taken(tmp_path):
    (tmp_path / "big.toml").write_text(anchors(1995) + zones(1000) + robot(1000))
    assert len(load_site(str(tmp_path / "big.toml"), complete=False).nodes()) == 2000


@pytest.mark.slow
def test_a_long_experiment_counts_only_the_trials_that_are_asked_for(tmp_path):
    (tmp_path / "big.toml").write_text(sweep(1, 200_000) + '[[study]]\nname = "small"\nseeds = 100_000\n')
    assert len(load_experiment(str(tmp_path / "big.toml"), seeds=2, only="small").trials()) == 2


def test_an_endless_site_through_a_pipe_is_refused():
    words = ["sh", "-c", 'ulimit -v 1000000; yes "# more" | "$0" check /dev/stdin', COMMAND]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert (done.returncode, "over the limit of 4000000 characters" in done.stderr) == (2, True)
