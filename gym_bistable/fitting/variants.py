"""From the unknowns' values to the batch of slightly different chains that the filter runs."""

import numpy as np

from gym_bistable.fitting.kalman import Variants
from gym_bistable.fitting.priors import CAMERA
from gym_bistable.fitting.runs import Run
from gym_bistable.fitting.unknowns import SERVO_KEYS, Unknowns
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.chain import Chain
from gym_bistable.physics.dynamics.kernels import padded
from gym_bistable.physics.parameters import FITTED, PARAMETERS, keys_with

SHORTEST_LAG = 0.1  # in control steps. A shorter one shapes no protocol, and costs many substeps.

_INCREMENT = 1e-6  # of an unknown for a finite difference, as a share of its prior error
_SUBSTEPS_PER_TIME_CONSTANT = 4  # of the chain's own ringing and damping
_VISCOUS_KEYS = [key for key in keys_with(FITTED) if PARAMETERS[key].unit == "kg/s"]


def make_variants(unknowns: Unknowns, values: Floats, run: Run, derivatives: bool) -> Variants:
    """Build the filter's batch for a run. Without `derivatives`, no column varies an unknown."""
    chain = unknowns.full
    increments = _INCREMENT * unknowns.column("error") if derivatives else np.empty(0)
    columns = _value_columns(values, increments, state_size=2 * chain.structure.size)
    rows = dict(zip(unknowns.names, columns, strict=True))
    n_columns = columns.shape[1]

    delays = rows.get(run.trigger, np.zeros(n_columns))
    leads = delays[0] - delays
    chain_rows = {name: rows[name] for name in unknowns.of_the_chain}
    if chain.structure.stage:
        chain_rows |= _servo_rows(unknowns.chain, rows, run.servo)
        # A lag too short to integrate is run as a longer one, which gets its command early.
        added_lag = np.maximum(SHORTEST_LAG * chain.dt - chain_rows["lag"], 0.0)
        chain_rows["lag"] = chain_rows["lag"] + added_lag
        leads = leads + added_lag

    params = chain.model.variants(list(chain_rows), np.array(list(chain_rows.values())))
    if run.servo == "off":
        params[chain.model.rows["servo_stiffness"]] = 0.0
        params[chain.model.rows["servo_drag"]] = 0.0
    drive_is_from_camera = run.servo == "exact"
    return Variants(
        params=params,
        leads=leads,
        camera_scales=rows[CAMERA],
        drive_gains=1 / rows[CAMERA] if drive_is_from_camera else np.ones(n_columns),
        increments=increments,
        substep=_longest_substep(chain, params[:, 0]),
    )


def _value_columns(values: Floats, increments: Floats, state_size: int) -> Floats:
    """Return the unknowns' values (N, columns), laid out as `Variants` says."""
    first_variant = 1 + state_size
    n_columns = padded(first_variant + len(increments))
    columns = np.repeat(values[:, None], n_columns, axis=1)
    varied = np.arange(len(increments))
    columns[varied, first_variant + varied] += increments
    return columns


def _servo_rows(described: Chain, rows: dict[str, Floats], servo: str) -> dict[str, Floats]:
    """Return the stage's lag and damping in each column: fitted, as described, or else ideal."""
    n_columns = len(rows[CAMERA])
    if servo != "fitted":
        return {"lag": np.zeros(n_columns), "servo_damping": np.ones(n_columns)}
    described_values = described.model.values_of(SERVO_KEYS)
    return {
        key: rows.get(key, np.full(n_columns, value))
        for key, value in zip(SERVO_KEYS, described_values, strict=True)
    }


def _longest_substep(chain: Chain, params: Floats) -> float:
    """Return an RK4 step (s) that resolves the fastest motion of the model with these `params`."""
    rows = chain.model.rows
    viscosity = sum(params[rows[key]].max(initial=0) for key in _VISCOUS_KEYS)
    inverse_mass = params[rows["inverse_mass"]].max(initial=0)
    rates = [
        *params[rows["servo_drag"]],
        *np.sqrt(params[rows["servo_stiffness"]]),
        _SUBSTEPS_PER_TIME_CONSTANT * viscosity * inverse_mass,
        _SUBSTEPS_PER_TIME_CONSTANT * chain.frequency,
    ]
    return 1 / max(rates)
