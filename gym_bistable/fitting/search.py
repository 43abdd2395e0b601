"""The search for the most likely values of the unknowns, and for their covariance.

The noise of each track and the process noise are estimated along the way. Every cost here is
-2 log probability, so a fall of 1 is about what one standard error is worth.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from gym_bistable.common.progress import Progress
from gym_bistable.fitting.estimate import LEAST_TRACK_NOISE, MASSES, Estimate, stage_noise_index
from gym_bistable.fitting.runs import Run
from gym_bistable.physics.arithmetic import Floats
from gym_bistable.physics.parameters import CELL_KEYS
from gym_bistable.physics.uncertainty import parse_name

MAX_ROUNDS = 20

# Falls in cost.
_CONVERGED_ROUND = 0.5  # a round that gains less is the last
_SIGNIFICANT_STEP = 1  # a step that gains more is worth another
_CONVERGED_OPEN_LOOP = 0.1  # a step in open loop that gains less is the last
_SMALL_STEP = 4  # a step that promises less is taken without a check

_STEP_SHARES = (1, 0.4, 0.1, 0.02)  # of a Gauss-Newton step, which the line search tries in turn
_LEAST_NOISE_FACTOR = 0.3  # by which a track's noise changes in one round
_GREATEST_NOISE_FACTOR = 1.5
_LEAST_PROCESS_NOISE = 1e-4
_GREATEST_PROCESS_NOISE = 3.0
_MAX_DOUBLINGS = 2  # of the process noise in one round, either way
_HOMOTOPY = (0.1, 0.03, 0.01, 0.003, 0.0)  # process noise in turn, down to open loop
_HOMOTOPY_STEPS = 12
_HELD_SHARE = 0.9999  # of a variance that is taken away. All of it would leave a singular matrix.


class Search:
    """Improves `estimate` in place, given the runs and the `covariance` that it had before them."""

    def __init__(self, estimate: Estimate, runs: Sequence[Run], covariance: Floats) -> None:
        self.estimate = estimate
        self.runs = runs
        self.unknowns = estimate.unknowns
        self._prior_values = estimate.values
        self._prior_root = np.linalg.cholesky(covariance)
        # This turns a change of the values into independent standard errors of the prior.
        self._whitening = solve_triangular(self._prior_root, np.eye(len(covariance)), lower=True)

    @property
    def offset(self) -> Floats:
        """How far the values (N,) have moved, in independent standard errors of the prior."""
        return self._whitening @ (self.estimate.values - self._prior_values)

    def run(self, progress: Progress) -> None:
        """Alternate steps in the unknowns with steps in the noise, until the cost stops falling."""
        process_indices = [MASSES]
        if self.unknowns.full.structure.stage:
            process_indices += sorted({stage_noise_index(run) for run in self.runs})
        n_rounds = MAX_ROUNDS if self.runs else 0
        for done in range(n_rounds):
            progress(done, MAX_ROUNDS, "rounds at most")
            gain = self.step()
            if gain > _SIGNIFICANT_STEP:
                gain += self.step()
            self._adjust_track_noise()
            gain += sum(self._adjust_process_noise(index) for index in process_indices)
            if gain < _CONVERGED_ROUND:
                break
        self.step()

    def cost(self) -> float:
        """Return -2 log posterior of the estimate, or infinity if the model runs away."""
        offset = self.offset
        total = sum(self.estimate.follow(run).cost for run in self.runs) + offset @ offset
        return float(total) if np.isfinite(total) else np.inf

    def step(self) -> float:
        """Move the unknowns downhill, within their bounds, and return the fall in cost."""
        old_values = self.estimate.values
        old_cost = self.cost()
        if old_cost == np.inf:
            return 0.0
        low = self.unknowns.column("low")
        high = self.unknowns.column("high")
        move, promised_gain = self._gauss_newton_move(low, high)
        # The derivatives leave out the filter's gains, so the cost cannot judge a small step.
        if promised_gain < _SMALL_STEP:
            self.estimate.values = (old_values + move).clip(low, high)
            return promised_gain
        for share in _STEP_SHARES:
            self.estimate.values = (old_values + share * move).clip(low, high)
            new_cost = self.cost()
            if new_cost < old_cost:
                return old_cost - new_cost
        self.estimate.values = old_values
        return 0.0

    def _gauss_newton_move(self, low: Floats, high: Floats) -> tuple[Floats, float]:
        """Return the linearised problem's best move within the bounds, and the gain it promises."""
        values = self.estimate.values
        # Each row has a residual's derivatives by the unknowns, then that residual.
        rows = [np.column_stack([self._whitening, self.offset])]
        for run in self.runs:
            innovations = self.estimate.follow(run, derivatives=True).innovations
            rows.append(innovations.reshape(-1, len(values) + 1))
        triangle = np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))  # far fewer rows, same fit
        jacobian = triangle[:, :-1]
        residuals = triangle[:, -1]

        units = self.unknowns.column("error")
        bounds = (low - values) / units, (high - values) / units
        move = units * lsq_linear(jacobian * units, -residuals, bounds=bounds, method="bvls").x
        return move, float(np.sum((jacobian @ move) ** 2))

    def _adjust_track_noise(self) -> None:
        """Rescale each track's noise, so that its weighted innovations have a variance of 1."""
        noise = self.estimate.noise
        squares = np.zeros(len(noise))
        counts = np.zeros(len(noise))
        for run in self.runs:
            innovations = self.estimate.follow(run).innovations[..., -1]
            squares[run.masses] += np.nansum(innovations**2, axis=0)
            counts[run.masses] += np.count_nonzero(innovations, axis=0)
        factors = np.sqrt((squares + 1) / (counts + 1))  # 1 for a mass that has no track
        rescaled = noise * factors.clip(_LEAST_NOISE_FACTOR, _GREATEST_NOISE_FACTOR)
        least_noise = LEAST_TRACK_NOISE * self.unknowns.full.position_tolerance
        self.estimate.noise = rescaled.clip(least_noise)

    def _adjust_process_noise(self, index: int) -> float:
        """Move one process noise downhill, and return the fall in cost.

        It tries half and twice the noise, then the lowest point of the parabola through the costs.
        """
        process = self.estimate.process
        old_noise = process[index]

        def set_noise(doublings: float) -> None:
            noise = old_noise * 2.0**doublings
            process[index] = np.clip(noise, _LEAST_PROCESS_NOISE, _GREATEST_PROCESS_NOISE)

        costs: dict[float, float] = {}  # by the number of doublings
        for doublings in (0.0, -1.0, 1.0):
            set_noise(doublings)
            costs[doublings] = self.cost()
        curvature = costs[-1] + costs[1] - 2 * costs[0]
        if 0 < curvature < np.inf:
            vertex = (costs[-1] - costs[1]) / (2 * curvature)
            doublings = float(np.clip(vertex, -_MAX_DOUBLINGS, _MAX_DOUBLINGS))
            set_noise(doublings)
            costs[doublings] = self.cost()
        best = min(costs, key=lambda tried: costs[tried])
        set_noise(best)
        return costs[0] - costs[best] if costs[best] < np.inf else 0.0

    def refine_open_loop(self, runs: Sequence[Run]) -> Floats:
        """Move to values that also suit these `runs` in open loop, and return their covariance.

        A right model needs no move. The length of the move shows its flaws, and widens the errors.
        """
        information = self._information()
        covariance = self._hold_shared_scale(self._covariance(information))
        open_loop = self.estimate.open_loop(self._open_loop_noise(runs))
        refinement = Search(open_loop, runs, covariance)
        for process_noise in _HOMOTOPY:
            open_loop.process[MASSES] = process_noise
            least_gain = _SIGNIFICANT_STEP if process_noise else _CONVERGED_OPEN_LOOP
            for _ in range(_HOMOTOPY_STEPS):
                if refinement.step() < least_gain:
                    break
        self.estimate.values = open_loop.values
        widening = 1 + np.mean(refinement.offset**2)
        return self._covariance(information / widening)

    def _open_loop_noise(self, runs: Sequence[Run]) -> Floats:
        """Return the tracks' noise (m), raised so that all the frames of one swing count as one.

        The reason is that a misfit in open loop lasts, so those frames are not independent.
        """
        n_swings = sum(np.ptp(run.times) for run in runs) / self.unknowns.full.scales.swing_time
        n_frames = sum(np.isfinite(run.tracks).sum() for run in runs)
        return self.estimate.noise * max(1, n_frames / n_swings) ** 0.5

    def _covariance(self, information: Floats) -> Floats:
        """Return the covariance that the prior has once the runs add this `information`."""
        root = self._prior_root
        return root @ np.linalg.inv(information + np.eye(len(root))) @ root.T

    def _hold_shared_scale(self, covariance: Floats) -> Floats:
        """Return `covariance` without the freedom to scale all forces and masses alike.

        Under a stage, shrinking them all would otherwise pass a long move off as a short one.
        """
        if not self.unknowns.scale_is_free:
            return covariance
        names = self.unknowns.of_the_chain
        is_scaled = np.zeros(len(covariance))
        is_scaled[: len(names)] = [parse_name(name)[0] in CELL_KEYS for name in names]
        direction = is_scaled * self.estimate.values
        # Condition the covariance on the prior's own measure of that scale, `weights @ values`.
        weights = self._whitening.T @ self._whitening @ direction
        with_scale = covariance @ weights
        return covariance - _HELD_SHARE * np.outer(with_scale, with_scale) / (weights @ with_scale)

    def _information(self) -> Floats:
        """Return the runs' Fisher information (N, N), in units of the prior's errors.

        It is reduced where a sandwich estimate, over whole swings, finds correlated innovations.
        """
        swing_time = self.unknowns.full.scales.swing_time
        n_unknowns = len(self._prior_root)
        information = np.zeros((n_unknowns, n_unknowns))
        scatter = np.zeros((n_unknowns, n_unknowns))
        for run in self.runs:
            rows = self.estimate.follow(run, derivatives=True).innovations
            slopes = rows[..., :-1] @ self._prior_root
            innovations = rows[..., -1]
            swing_starts = np.flatnonzero(np.diff(run.times // swing_time, prepend=-np.inf))
            gradient_by_moment = np.einsum("tmn,tm->tn", slopes, innovations)
            gradient_by_swing = np.add.reduceat(gradient_by_moment, swing_starts)
            jacobian = slopes.reshape(-1, n_unknowns)
            information += jacobian.T @ jacobian
            scatter += gradient_by_swing.T @ gradient_by_swing
        inverse = np.linalg.inv(information + np.eye(n_unknowns))
        expected_scatter = max(np.sum(inverse * information), 1e-9)
        observed_scatter = np.sum(inverse * scatter)
        return information / max(1.0, observed_scatter / expected_scatter)
