"""Agent files: round trips and damage."""

import json
from pathlib import Path

import numpy as np
import pytest

from gym_bistable import (
    Chain,
    InputError,
    load_agent,
    save_agent,
    shipped_agent,
)


def test_an_agent_file_is_plain_arrays_and_reads_back():
    agent = shipped_agent(Chain())
    save_agent(agent, "copy")
    with np.load("copy", allow_pickle=False) as arrays:
        assert json.loads(str(arrays["header"]))["format"] == 1
        assert {arrays[name].dtype.name for name in arrays if name != "header"} == {"float32"}
    copy = load_agent("copy")
    assert (copy.chain, copy.about, len(copy.critics)) == (agent.chain, agent.about, 2)
    assert copy.write("111", "010") == agent.write("111", "010")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda arrays, header: header.update(format=5), "upgrade"),
        (lambda arrays, header: header.pop("chain"), "lacks 'chain'"),
        (lambda arrays, header: header.update(activation="gelu"), "activation"),
        (lambda arrays, header: header.update(kind="checkpoint"), "no agent file"),
        (lambda arrays, header: arrays.pop("actor.1.weight"), "one output"),
        (lambda arrays, header: arrays["actor.0.bias"].fill(np.nan), "not finite"),
        (lambda arrays, header: arrays.update(code=np.array([print])), "pickle"),
    ],
)
def test_a_damaged_agent(change, cause):
    save_agent(shipped_agent(Chain()), "a.npz")
    arrays = dict(np.load("a.npz"))
    header = json.loads(str(arrays.pop("header")))
    change(arrays, header)
    np.savez("a.npz", header=json.dumps(header), **arrays)
    with pytest.raises(InputError, match=f"a.npz.*{cause}"):
        load_agent("a.npz")


def test_an_agent_cut_short_or_garbled():
    save_agent(shipped_agent(Chain()), "a.npz")
    whole = Path("a.npz").read_bytes()
    for damaged in (b"", whole[:-30], whole[:9000] + bytes(50) + whole[9050:]):
        Path("a.npz").write_bytes(damaged)
        with pytest.raises(InputError, match=r"a\.npz is damaged"):
            load_agent("a.npz")
