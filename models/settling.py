"""Correlations for a slurry whose solids settle. Cv is a fraction, and Ss is ρs/ρl."""

import math

from slurryd.models.numeric import GRAVITY

HIGHEST_VOLUME_FRACTION = 0.6
FINEST_D50_UM = 16.0


def _check(volume_fraction: float) -> None:
    if not 0 < volume_fraction < HIGHEST_VOLUME_FRACTION:
        raise ValueError(
            f"the solids are {100 * volume_fraction:.1f} % by volume; "
            "the correlations hold between 0 and 60 %"
        )


def thomas_viscosity_ratio(volume_fraction: float) -> float:
    """μ/μl = 1 + 2.5Cv + 10.05Cv² + 0.00273·e^(16.6Cv), for Cv below 0.6.

    >>> round(thomas_viscosity_ratio(0.3246), 3)
    3.468
    """
    _check(volume_fraction)
    cv = volume_fraction
    return 1 + 2.5 * cv + 10.05 * cv**2 + 0.00273 * math.exp(16.6 * cv)


def concha_viscosity_ratio(volume_fraction: float) -> float:
    """μ/μl = (1 + 0.75·Cv^(1/3))/(1 − 1.45Cv)^1.83, for Cv below 0.6.

    >>> round(concha_viscosity_ratio(0.3246), 3)
    4.854
    """
    _check(volume_fraction)
    return float((1 + 0.75 * volume_fraction ** (1 / 3)) / (1 - 1.45 * volume_fraction) ** 1.83)


def durand_velocity_m_s(factor: float, diameter_m: float, specific_gravity: float) -> float:
    """The deposit velocity F·√(2gD(Ss − 1)), with F from the McElvain-Cave chart.

    >>> round(durand_velocity_m_s(1.12, 0.2504, 2.8), 2)
    3.33
    """
    return factor * math.sqrt(2 * GRAVITY * diameter_m * (specific_gravity - 1))


def jergensen_samuell_velocity_m_s(
    diameter_m: float, specific_gravity: float, d50_um: float, volume_fraction: float
) -> float:
    """The deposit velocity 1.0367·D^0.3·(Ss − 1)^0.75·ln(d50/16)·(ln(0.6/Cv))^0.13.

    For d50 above 16 µm and Cv below 0.6.

    >>> round(jergensen_samuell_velocity_m_s(0.1973, 2.8, 212, 0.3246), 2)
    2.4
    """
    _check(volume_fraction)
    if d50_um <= FINEST_D50_UM:
        raise ValueError("Jergensen-Samuell needs a d50 above 16 µm")
    crowding = math.log(HIGHEST_VOLUME_FRACTION / volume_fraction) ** 0.13
    weight = (specific_gravity - 1) ** 0.75 * math.log(d50_um / FINEST_D50_UM)
    return float(1.0367 * diameter_m**0.3 * weight * crowding)


def wilson_velocity_m_s(diameter_m: float, specific_gravity: float, d50_um: float) -> float:
    """Wilson's limit of stationary deposit, at the concentration where it is highest.

    8.8·(0.4(Ss − 1)/0.66)^0.55·D^0.7·d^1.75/(d² + 0.11·D^0.7), with D in m and d in mm.

    >>> round(wilson_velocity_m_s(0.1973, 2.8, 212), 2)
    2.45
    """
    pipe, d = diameter_m**0.7, d50_um / 1000
    weight = (0.4 * (specific_gravity - 1) / 0.66) ** 0.55
    return float(8.8 * weight * pipe * d**1.75 / (d * d + 0.11 * pipe))


def settling_velocity_m_s(
    d50_um: float, solids_density: float, liquid_density: float, viscosity_pa_s: float
) -> float:
    """The terminal velocity of one sphere in still liquid; 0 for one that floats."""
    from fluids.drag import v_terminal

    if solids_density <= liquid_density:
        return 0.0
    return float(v_terminal(d50_um * 1e-6, solids_density, liquid_density, viscosity_pa_s))


def homogeneity_ratio(settling_m_s: float, friction_velocity_m_s: float) -> float:
    """Wasp's 10^(−1.8·vs/(0.4·u)): the concentration near the pipe's top over that on its axis.

    >>> round(homogeneity_ratio(0.01, 0.045), 3)
    0.1
    """
    return float(10 ** (-1.8 * settling_m_s / (0.4 * friction_velocity_m_s)))


def suspension(ratio: float) -> str:
    """Wasp's verdict on a homogeneity ratio."""
    return "homogeneous" if ratio > 0.8 else "heterogeneous" if ratio < 0.1 else "intermediate"
