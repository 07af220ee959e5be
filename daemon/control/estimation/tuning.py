"""The estimator's constants, each with its unit and its reason. README.md has the equations."""

import math
from typing import NamedTuple

HOUR_S = 3600.0


class Sigma(NamedTuple):
    """A standard deviation: a part that each line has alone, and a part that all lines share."""

    own: float
    shared: float = 0.0


class State(NamedTuple):
    prior: Sigma
    """How far the settings may be out."""
    drift: Sigma = Sigma(0.0)
    """Over one second. It grows with the root of the time, until it reaches the prior."""
    low: float = -math.inf
    high: float = math.inf


def _per_hour(own: float, shared: float = 0.0) -> Sigma:
    return Sigma(own / math.sqrt(HOUR_S), shared / math.sqrt(HOUR_S))


STATES = {
    "flow": State(Sigma(0.5), Sigma(1e-4), 0.0),
    "metered_flow": State(Sigma(0.5), Sigma(1e-4)),
    # Pumps wear over weeks. These two drifts are for a `learning.memory_s` of one hour.
    "head": State(Sigma(0.06, 0.2), _per_hour(0.01), math.log(0.1), math.log(4)),
    "efficiency": State(Sigma(0.06, 0.2), _per_hour(0.03), math.log(0.1), math.log(4)),
    # Unmeasured ore moves friction within the hour. It has no bound, as a valve has none.
    "friction": State(Sigma(0.12, 0.3), _per_hour(0.1, 0.04)),
    "friction_rate": State(Sigma(1e-3), Sigma(5e-5)),
    # A thickener steps by a point or two of solids, 15 kg/m³ each, every few minutes.
    "density": State(Sigma(60.0, 60.0), Sigma(1.1), 900.0, 4000.0),
    "gauge_density": State(Sigma(60.0, 60.0)),
    "pipe_density": State(Sigma(60.0, 60.0), Sigma(0.02), 900.0, 4000.0),
    "station_density": State(Sigma(60.0)),
    "suction_head": State(Sigma(2.0), Sigma(0.005), -50.0, 50.0),
    # The shape of a pipe's curve changes with the ore.
    "pipe_slope": State(Sigma(0.5), _per_hour(0.15), math.log(0.15), math.log(2.5)),
    "friction_by_density": State(Sigma(0.4), _per_hour(0.05), -1.0, 1.5),
    "meter_lag": State(Sigma(0.3, 0.65), _per_hour(0.05), math.log(0.1), math.log(20)),
    "level": State(Sigma(1.0), Sigma(1e-5)),
    # Its drift is over the time in which the full flow would turn the tank's band over.
    "tank_flow": State(Sigma(0.1), Sigma(0.15), 0.0),
    "displacement": State(Sigma(0.1), _per_hour(0.0025), math.log(0.01), math.log(3)),
    "displacement_power": State(Sigma(0.2), _per_hour(0.01), math.log(0.2), math.log(5)),
    "delivery": State(Sigma(0.5), Sigma(0.002), -5.0, 3.0),
}

# The model

METER_LAG_S = 4.0
"""A flow meter's damping, until it has been learned: 2 to 6 s is usual."""
GAUGE_LAG_S = 25.0
"""A density gauge's averaging, and the slurry's way to it: 10 to 40 s is usual."""
FIRST_SLOPE = 0.9
"""Of the modelled slope of a pipe's curve. Too flat a one makes moves too small: the safe side."""
LEAST_SCALING, MOST_SUCTION_SCALING = 0.2, 4.0
"""A pipe's curve is scaled down only so far, and its suction side up only so far."""
LEAST_FRICTION = 0.1
"""Of the pump's head. A pipe with less friction than this can still have a valve shut on it."""
FLATTEST = 0.05
"""Pump and pipe resist a rise of the full flow by at least this share of the pump's rise."""
DENSITY_SPAN, MOST_SPANS = 100.0, 2.0
"""kg/m³. Friction's correction by density is for each such span, and is trusted for so many."""
OTHER_SLURRY = 50.0
"""kg/m³. Friction that was learned on one slurry does not carry over to one that differs so."""
RATE_FADES_S = 40.0
"""A trend in friction lasts about as long as new slurry takes to fill a pipe."""
UNGAUGED_HEAD_DRIFT = 8e-4
"""Over one second. With no gauge, a thickener's steps in density show as changes of head."""
UNGAUGED_PASTE_DRIFT = 0.006
"""The same for the friction of a slurry with a yield stress: 15 % in ten minutes."""
FAR_DENSITY_DRIFT = 0.7
"""kg/m³ over one second. A gauge on the header is too late to stop a freer density wandering."""
ARRIVAL_S = 120.0
"""In series, a pump's density returns to that of the slurry that reaches it in this time."""
HEADER_TIE_S, LINE_TIE_S = 30.0, 150.0
"""What no instrument tells apart from its neighbours returns to their median in this time."""

# The filter


class Temper(NamedTuple):
    """How readily a kind of slurry changes its friction, and so how closely it is followed."""

    drift: float
    """Of the drifts of `friction`, `friction_rate` and `pipe_slope`, and of the last's prior."""
    followed_sigmas: float
    """A mean innovation beyond this is a change in the plant, for what a loop holds."""
    other_sigmas: float
    """The same for the many other instruments, whose false alarms would add up."""


PASTE = Temper(1.0, 2.1, 3.3)
SAND = Temper(0.2, 3.5, 4.5)
"""With no yield stress, friction hardly depends on the ore, and most of what moves is noise."""
SURPRISE_S = 3.0
"""Innovations are averaged over this time."""
SURPRISE_GAIN = 2.0
"""The change, as a multiple of what a damped reading has shown of it so far."""
UNREST_S = 30.0
"""A plant that has just changed is likely to change again within this time."""
DENSITY_STEP = 0.02
"""A change of head up to this share may be a thickener's step, which its gauge has yet to show."""
TREND_S = 30.0
"""A change may also be the start of a trend, which goes as far again in this time."""
MOVE_ERROR = 0.15
"""In a move that was asked for, a miss of this share of it is the model's, and no surprise."""
SLOW_CYCLE_S = 45.0
"""After so long the plant may be anywhere, so every update is iterated."""
LOST_TRACK, LOST_TRACK_S = 0.15, 3.0
"""So is one whose prediction misses a meter by this share of its scale, for this long."""
MOVE_S, LEAST_MOVE = 15.0, 0.025
"""A setpoint that is this share from its mean over this time was moved on purpose."""
FLOW_BY_SPEED = 2.5
"""Where someone else moves a pump, its flow is taken to move so many times as much as its speed."""

# The instruments


class Kind(NamedTuple):
    """Each figure is a share of the instrument's scale."""

    usual_noise: float
    least_noise: float
    """However quiet it is, the model that it is held against is no better than this."""
    jump: float
    """A step of this size between two samples waits for a witness."""
    tolerance: float
    """It is never rejected for less than this, which a sound model can be wrong by."""


FLOW = Kind(0.01, 0.002, 0.06, 0.1)
PRESSURE = Kind(0.01, 0.003, 0.08, 0.11)
POWER = Kind(0.01, 0.004, 0.08, 0.15)
DENSITY = Kind(0.002, 0.0007, 0.03, 0.045)
LEVEL = Kind(0.01, 0.001, 0.1, 0.1)

SPIN_UP_S = 12.0
"""A pump that has just started is far off its curves, and may be starved."""
STEADY_S = 30.0
"""No instrument is blamed until its line has flowed for this long."""
GAUGE_FLUSHED_S = 120.0
"""A stopped line's gauge reads settled solids or flush water until flow has long passed it."""
LAG_ERROR = 0.15
"""The share of what a damped reading has yet to catch up with that it may be wrong by."""
LOW_FLOW_POWER_ERROR = 0.15
"""How wrong the model of power can be near shut-off."""

# Faults

JUMP_SIGMAS = 5.0
"""Noise alone passes this about once in a month of samples."""
WITNESS_WAIT_S = 5.0
"""A real change has reached the other instruments by then, through their damping."""
WITNESS_SHARE = 0.3
"""A witness confirms a jump by making this share of the move that the jump should give it."""
UNWITNESSED_JUMP = 0.25
"""With no witness, a meter is rejected only for a step of this share of its flow."""
STILL_FLOW, STILL_LEVEL = 0.15, 0.08
"""Of the scale. A reading has frozen if it misses such a move: no deadband is so wide."""
AGREE_S = 30.0
"""A rejected instrument is taken back once it has agreed for this long."""
HOLD_S = 180.0
"""A pump whose flow nothing shows is held for at least this long, in case its meter returns."""
KNOWN_FLOW, KNOWN_LEVEL = 0.075, 0.15
"""Of the flow, and of the tank's band. With a larger deviation, they cannot be controlled."""
KNOWN_UNSEEN_FLOW = 0.035
"""The same where no gauge shows the flow, as the slurry's steps then give it long tails."""
BOUND_S = 10.0
"""A pump that trips coasts far off its curves, until its stop is found within this time."""

# The pump's vote

VOTE_S, VOTE_SAMPLES = 6.0, 4
"""Each witness is averaged over at least so much, which takes its noise down to about 0.4 %."""
AGREED_S = 1_200.0
"""The memory of what the instruments agreed on. A slower drift than about 15 % an hour is lost."""
CHANGED_S = 30.0
"""That memory, just after the pump itself has changed."""
HEAD_ERROR, POWER_ERROR, DISPLACEMENT_ERROR = 0.009, 0.02, 0.03
"""How far each witness can be out at a steady operating point."""
HEAD_ERROR_BY_DENSITY, POWER_ERROR_BY_DENSITY = 0.02, 0.06
"""And how much further for each `DENSITY_SPAN`, as the derating is only roughly known."""
CURVE_ERROR, POWER_CURVE_ERROR = 0.4, 0.8
"""The share by which the slope of a pump's curve may be wrong. That of its power is less known."""
LEANING = 0.04
"""Of the flow. While the witnesses lean further than this, nothing is learned."""
VERDICT_S = 15.0
"""They must contradict a meter for this long. No damping lags a real change by so much."""
AGREED_SIGMA = 0.002
"""How well the agreed head and power are known, once a meter has been rejected."""
GAUGE_MEMORY_S = 600.0
"""A density or a level is held against what the pump has felt of it over this time."""
LEVEL_DRIFT = 0.25
"""Of the band. The pump's head shows no smaller move of the level for certain."""
