"""Results print and draw themselves."""

import pytest
from matplotlib.figure import Figure

import gym_bistable
from gym_bistable import Chain, InputError, plot, progress_bar, write


def test_results_print_and_draw(capsys):
    protocol = write("111", "010", progress=progress_bar("writing"))
    assert "writing" in capsys.readouterr().err
    gym_bistable.save_protocol(protocol, "p.csv")
    results = protocol, gym_bistable.replay("p.csv", "111"), gym_bistable.slow_forcing(Chain())
    for result, words in zip(results, ("written by", "111 → 010 after", "010, 110"), strict=True):
        assert words in repr(result)
        assert isinstance(plot(result), Figure)
    assert plot(protocol)._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="no picture of a Chain"):
        plot(Chain())
