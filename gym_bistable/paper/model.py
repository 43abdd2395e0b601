"""The figure "model": the chain, its hysteresis loops and its transition graph."""

from typing import Any

from gym_bistable.paper.request import Request
from gym_bistable.physics.statics.quasistatic import slow_forcing
from gym_bistable.plots.paper import model_figure


def make_model_figure(request: Request) -> dict[str, Any]:
    """Save the figure and its tables, and return the states that slow forcing cannot reach."""
    request.full = True  # this figure is always quick to compute in full
    slow = slow_forcing(request.chain)
    request.save_picture(model_figure(request.chain, slow))

    fields = [
        {"spring": number, "F_minus_N": down, "F_plus_N": up}
        for number, (down, up) in enumerate(slow.switching_fields.tolist(), start=1)
    ]
    request.save_table("fields", fields)
    edges = [
        {"from": before, "to": after, "force_N": force}
        for before, after, force in slow.graph.edges(data="force")
    ]
    request.save_table("edges", edges)
    return {"garden_of_eden": slow.garden_of_eden}
