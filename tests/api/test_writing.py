"""`write` and `evaluate` check a request, take a time limit, and stop when told to."""

import pytest

from gym_bistable import Chain, Noise, evaluate, write

ENDLESS = {"method": "planner", "effort": 1e6}


def test_a_time_limit_ends_the_search_at_its_best(monkeypatch):
    notes, ticks = [], iter(range(10**9))
    monkeypatch.setattr("gym_bistable.planning.monitor._clock", lambda: next(ticks))
    with pytest.warns(UserWarning, match="the result is the best so far"):
        protocol = write(
            "111", "010", **ENDLESS, time_limit=3000, progress=lambda *x: notes.append(x)
        )
    assert protocol.holds
    assert (notes[0], notes[-1][2]) == (
        (1, 3000, "no protocol yet"),
        f"best so far: {protocol.steps} steps",
    )
    with pytest.warns(UserWarning, match="found nothing"):
        assert not write("111", "010", **ENDLESS, time_limit=0.5).success


def test_a_robust_plan_that_is_out_of_reach_says_so():
    with pytest.warns(UserWarning, match="no robust protocol was found"):
        protocol = write("111", "010", Chain(eta=0), method="sturdy", noise=Noise(spread=0.4))
    assert protocol.holds


def test_an_interrupted_score_stops_its_threads(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("concurrent.futures.Future.result", interrupt)
    with pytest.raises(KeyboardInterrupt):
        evaluate(**ENDLESS)


def test_requests_are_checked_before_the_work(refused):
    refused("evaluate --method planner --effort 1e6 --trials 1000000", "--trials", "178,571")
    refused("write 111 010 --method agent --time-limit 5", "does not search")
    refused("write 111 010 --time-limit 0", "positive")


def test_the_state_chooses_the_built_in_chain(cli):
    assert write("1111", "0101").chain == Chain.standard(4)
    assert cli("write 1111 0101").status == 0


def test_a_write_that_needs_more_steps_says_how_many(cli):
    outcome = cli("write 111 010 --method planner --max-steps 20 --effort 0.1")
    assert outcome.status == 1
    flag = outcome.err.split("With ")[1].split(",")[0]
    assert cli(f"write 111 010 --method planner {flag}").status == 0
