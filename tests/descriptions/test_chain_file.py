"""Chain files as people save them, and bad ones."""

import pytest
from text_files import ENCODINGS, saved

from gym_bistable import (
    Chain,
    InputError,
    load_chain,
)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("title", ["", "Chaîne du labo, 2 juin\r\n\r\n", "# µ\n"])
@pytest.mark.filterwarnings("ignore:.*leaves values out")
def test_a_chain_reads_the_same_however_it_was_saved(encoding, title):
    text = title + "ETA = 3\r\n\r\nDelta0\u00a0= [0.05, 0.04]\r\ndelta1 = [0.03, 0.02]"
    assert load_chain(saved(text, encoding)) == Chain([0.05, 0.04], [0.03, 0.02], eta=3)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("etta = 1", "unknown key 'etta'"),
        ("[chain]\neta = 1", "unknown key 'chain'"),
        ("eta = nan", "eta must be finite"),
        ("eta = 1\nEta = 2", "given twice"),
        ("delta0 = [0.05, 0.04]", "delta0 has 2 values"),
        ("mass = 1\neta = 2,5", "line 2"),
        ("eta: 3\nmass = 1", "line 1"),
        ("delta0 0.05 0.04\nmass = 1", "line 1"),
        ("just some words", "line 1"),
        ("format = 4", "upgrade"),
        ("#" * 1_000_001, "limit of 1 MB"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_chain_names_the_file_and_key(text, cause):
    with pytest.raises(InputError, match=f"mine.toml.*{cause}"):
        load_chain(saved(text, name="mine.toml"))
