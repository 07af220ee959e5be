"""The objectives, as scores to make small."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from slurryd.models.centrifugal import Drive
from slurryd.models.line import Duty
from slurryd.models.numeric import Array, Values
from slurryd.models.optimiser.limits import may_run
from slurryd.models.optimiser.problem import Objective, Plan, Problem, Reference

_QUANTITY: dict[Objective, str] = {
    "min_power": "shaft_kw",
    "max_efficiency": "efficiency",
    "even_flow": "flow_m3h",
    "even_speed": "speed_rpm",
    "even_power": "shaft_kw",
    "min_cost": "shaft_kw",
}


@dataclass(frozen=True)
class Measure:
    """Scores plans: rows of `values` and `running`, with a column for each line, 0 if stopped."""

    objective: Objective
    reference: Reference
    shares: Array
    """Each line's weight in the reference."""

    @classmethod
    def of(cls, problem: Problem, objective: Objective) -> Self:
        """A tank of unknown inventory counts as an average one."""
        shares = np.ones(len(problem.candidates))
        known = [v for c in problem.candidates if may_run(c) and (v := c.useful_volume_m3)]
        if problem.reference == "inventory" and known:
            for i, candidate in enumerate(problem.candidates):
                if candidate.useful_volume_m3 is not None:
                    shares[i] = max(candidate.useful_volume_m3 * len(known) / sum(known), 1e-6)
        return cls(objective, problem.reference, shares)

    @property
    def quantity(self) -> str:
        """The field of a duty that is scored."""
        return _QUANTITY[self.objective]

    def value(self, drive: Drive, duty: Duty) -> Values:
        """What a running line puts into the score."""
        value = getattr(duty, self.quantity)
        return drive.electrical_kw(value) if self.objective == "min_cost" else value

    @property
    def total(self) -> bool:
        """Whether the score is a plain sum over the lines."""
        return self.objective in ("min_power", "min_cost")

    @property
    def even(self) -> bool:
        return self.objective.startswith("even_")

    def references(self, values: Array, running: Values) -> Values:
        if not isinstance(self.reference, str):
            return running * self.reference
        weights = running * self.shares
        return weights * (values.sum(-1) / np.maximum(weights.sum(-1), 1e-12))[..., None]

    def score(self, values: Array, running: Values) -> Values:
        if self.total:
            return values.sum(-1)
        count = running.sum(-1)
        if self.objective == "max_efficiency":
            return -values.sum(-1) / np.maximum(count, 1)
        squares = ((values - self.references(values, running)) ** 2).sum(-1)
        return np.sqrt(squares / np.maximum(count - 1, 1))

    def scale(self, values: Array, running: Values) -> Values:
        """What a change of score is a fraction of. A spread may be near zero; its mean is not."""
        count = 1 if self.total else np.maximum(running.sum(-1), 1)
        return abs(values.sum(-1)) / count

    def read(self, problem: Problem, *plans: Plan) -> tuple[Array, Values]:
        """Finished plans as `values` and `running`."""
        duties = [[plan.duties.get(c.name) for c in problem.candidates] for plan in plans]
        drives = [c.line.pump for c in problem.candidates]
        values = [
            [
                self.value(drive, duty) if duty else 0.0
                for drive, duty in zip(drives, row, strict=True)
            ]
            for row in duties
        ]
        return np.array(values), np.array([[duty is not None for duty in row] for row in duties])


def _gain(problem: Problem, objective: Objective, old: Plan, new: Plan) -> float:
    measure = Measure.of(problem, objective)
    rows = measure.read(problem, old, new)
    before, after = measure.score(*rows)
    scale = measure.scale(*rows)[0]
    return float((before - after) / scale) if scale > 0 else 0.0


def gain(problem: Problem, old: Plan, new: Plan) -> float:
    """The fraction by which `new` improves on `old`; negative if it is worse.

    A fall in spread is measured against the quantity's mean. With two objectives it is the
    larger of the two gains.
    """
    objectives = {problem.objective, problem.refine_objective or problem.objective}
    return max(_gain(problem, objective, old, new) for objective in objectives)
