"""Values with units."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gym_bistable import InputError
from gym_bistable.files import units
from gym_bistable.files.units import quantity


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("100 g", "kg", 0.1),
        ("11mm", "m", 0.011),
        ("−5 µm", "m", -5e-6),
        ("50 m/s²", "m/s^2", 50),
        ("50 cm s-2", "m/s^2", 0.5),
        ("0,5 N·s/m", "kg/s", 0.5),
        ("0,125 Ns/m", "kg/s", 0.125),
        ("11.55°", "degree", 11.55),
        ("1 rad", "degree", 180 / math.pi),
        ("2e-3 N/mm**3", "N/m^3", 2e6),
        ("3 kN·m⁻¹", "N/m", 3000),
        ("100 gf", "N", 0.980665),
        ("2 in", "m", 0.0508),
        ("2 min", "s", 120),
        ("2 kHz", "Hz", 2000),
        ("0.25", "kg", 0.25),
    ],
)
def test_a_value_is_converted(text, unit, value):
    assert quantity("x", text, unit) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("value", [3, 0.5, None, True, ["1 mm"]])
def test_only_strings_are_touched(value):
    assert quantity("x", value, "m") is value


@pytest.mark.parametrize(
    "text",
    ["5 g", "5 blorps", "mm", "", "9**9**9 m", "9 m**9**9**9", "1e999 m", "1,000 mm", "5 m" * 999],
    ids=lambda text: text[:12],
)
def test_nonsense_names_the_key(text):
    with pytest.raises(InputError, match="travel"):
        quantity("travel", text, "m")


def test_a_share_is_no_angle():
    with pytest.raises(InputError, match="does not convert to degree"):
        quantity("angle", "5 %", "degree")


@pytest.mark.parametrize("prefix", ["", "u", "m", "c", "k"])
def test_the_everyday_units_are_pints_own(prefix):
    for name in ("m", "s", "sec", "g", "N", "Hz", "rad", "deg"):
        ours, its = (units._registry(x).Quantity(1.0, prefix + name) for x in (False, True))
        ours, its = ours.to_root_units(), its.to_root_units()
        assert dict(ours.unit_items()) == dict(its.unit_items())
        assert ours.magnitude == pytest.approx(its.magnitude, rel=1e-14)


@settings(max_examples=300)
@given(st.text("0123456789.,eE-+*/^() mkgNs²°%_", max_size=20))
def test_any_text_is_a_number_or_an_input_error(text):
    try:
        value = quantity("x", "1" + text, "m")
    except InputError:
        return
    assert math.isfinite(value)
