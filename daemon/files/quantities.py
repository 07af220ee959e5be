"""The quantities that laboratory files hold, with their English and Spanish headings."""

import re
from collections.abc import Sequence
from dataclasses import replace

from slurryd.daemon.files.headings import Column, Scale, fold
from slurryd.models import units
from slurryd.models.units import Units

WHOLE_WITHIN_PCT = 2.0
"""How far rounding and lost dust may take the shares of a whole from 100 %."""
_FANN_RPM = {600, 300, 200, 100, 60, 30, 20, 10, 6, 3}
_FINEST_SIEVE_UM = 20
# Openings in µm: ASTM E11, and the Tyler numbers of the same sieves.
_US_MESH: dict[float, float] = {
    **{4: 4750, 5: 4000, 6: 3350, 7: 2800, 8: 2360, 10: 2000, 12: 1700, 14: 1400, 16: 1180},
    **{18: 1000, 20: 850, 25: 710, 30: 600, 35: 500, 40: 425, 45: 355, 50: 300, 60: 250, 70: 212},
    **{80: 180, 100: 150, 120: 125, 140: 106, 170: 90, 200: 75, 230: 63, 270: 53, 325: 45},
    **{400: 38, 450: 32, 500: 25, 635: 20},
}
_TYLER_MESH: dict[float, float] = {
    **{4: 4750, 5: 4000, 6: 3350, 7: 2800, 8: 2360, 9: 2000, 10: 1700, 12: 1400, 14: 1180},
    **{16: 1000, 20: 850, 24: 710, 28: 600, 32: 500, 35: 425, 42: 355, 48: 300, 60: 250, 65: 212},
    **{80: 180, 100: 150, 115: 125, 150: 106, 170: 90, 200: 75, 250: 63, 270: 53, 325: 45},
    **{400: 38, 500: 25, 635: 20},
}


def _rotor_speed(heading: str, values: Sequence[float]) -> str:
    named = re.search("rpm|speed|rotor|spindle|revol|drehzahl|^n$", fold(heading))
    if not named and not {600, 300, 6, 3} <= set(values) <= _FANN_RPM:
        return ""
    return (
        "looks like a viscometer's speed: give --unit shear_rate_1_s=NUMBER, the 1/s for each rpm "
        "(1.703 on a standard Fann 35), or =1/s"
    )


def _dial(heading: str, values: Sequence[float]) -> str:
    if not re.search("dial|torque|deflec|lectura|theta|θ", fold(heading)):
        return ""
    return (
        "looks like a viscometer's dial: give --unit stress_pa=NUMBER, the Pa for each division "
        "(0.511 on a standard Fann 35), or =Pa"
    )


def _not_microns(heading: str, values: Sequence[float]) -> str:
    sizes = set(values) - {0}
    numbered = sizes <= _US_MESH.keys() or sizes <= _TYLER_MESH.keys()
    if numbered or re.search("mesh|malla|tyler|sieve(no|num)", fold(heading)):
        return "may hold sieve numbers: give --unit size_um='US mesh', ='Tyler mesh' or =µm"
    sieved = re.search("sieve|tamiz|apert|abert|opening", fold(heading))
    if max(values) < _FINEST_SIEVE_UM or (sieved and min(sizes) < 1):
        return "may be in millimetres: give --unit size_um=mm, or =µm"
    return ""


SAMPLE = Column(
    "sample",
    "sample,sample id,sample name,sample description,specimen,muestra,id muestra,"
    "nombre de la muestra",
    text=True,
)
STEP = Column("step_name", "action name,step name", text=True)
SHEAR_RATE = Column(
    "shear_rate_1_s",
    "shear rate,rate,rate of shear,strain rate,GP,gamma,gamma dot,gamma p,velocidad de corte,"
    "velocidad de cizalla,velocidad de cizallamiento,velocidad de deformación,tasa de corte,"
    "gradiente de velocidad,gradiente,tasa de cizalla,rapidez de deformación,"
    "gradient de cisaillement,taux de cisaillement,Scherrate,Schergeschwindigkeit",
    Units({"1/s,s-1,per s,/s,1/sec,sec-1,1/seg,seg-1": 1.0}),
    low=-1e7,
    high=1e7,
    doubt=_rotor_speed,
)
STRESS = Column(
    "stress_pa",
    "stress,shear stress,tau,esfuerzo,esfuerzo cortante,esfuerzo de corte,esfuerzo de cizalla,"
    "esfuerzo de cizallamiento,tensión,tensión de corte,tensión cortante,tensión de cizalla,"
    "tensión de cizallamiento,tensión tangencial,contrainte de cisaillement,Schubspannung",
    units.STRESS,
    low=-1e6,
    high=1e6,
    doubt=_dial,
)
VISCOSITY = Column(
    "viscosity_pa_s",
    "viscosity,shear viscosity,apparent viscosity,eta,viscosidad,viscosidad aparente,viscosité,"
    "Viskosität",
    Units({"Pa·s": 1.0, "mPa·s,cP,cps": 1e-3, "P,poise": 0.1}),
    low=-1e12,
    high=1e12,
    doubt=lambda heading, values: "has no unit: give --unit viscosity_pa_s=Pa·s, or =cP",
)
SOLIDS = Column(
    "solids_pct",
    "solids,% solids,percent solids,solids content,solids concentration,Cw,concentration,"
    "sólidos,% sólidos,% de sólidos,porcentaje de sólidos,concentración,concentración de sólidos",
    units.PER_CENT,
    high=100,
)
TEMPERATURE = Column(
    "temperature_c",
    "temperature,temp,T,temperatura",
    units.TEMPERATURE,
    low=-50,
    high=250,
)
MINERAL_NUMBER = Column(
    "mineral_number", "mineral number,Nm,número de mineral,número del mineral,número mineral"
)
POLYDISPERSITY = Column(
    "polydispersity",
    "polydispersity,polydispersity index,s,polidispersión,polidispersidad,"
    "índice de polidispersión,índice de polidispersidad",
)
CONDITIONS = (SOLIDS, TEMPERATURE, MINERAL_NUMBER, POLYDISPERSITY)

YIELD_STRESS = Column(
    "yield_stress_pa",
    "yield stress,yield point,tau0,tau y,esfuerzo de fluencia,tensión de fluencia,"
    "límite de fluencia,esfuerzo inicial,esfuerzo cortante inicial,esfuerzo umbral",
    units.STRESS,
    high=1e4,
)
CONSISTENCY = Column(
    "consistency_pa_sn",
    "consistency,consistency index,K,consistencia,índice de consistencia",
    Units({"Pa·s^n,Pa·s": 1.0, "mPa·s^n,mPa·s": 1e-3}),
    low=1e-9,
    high=1e4,
)
FLOW_INDEX = Column(
    "flow_index",
    "flow index,flow behaviour index,flow behavior index,n,índice de flujo,"
    "índice de comportamiento",
    low=0.01,
    high=3,
)
PARAMETERS = (YIELD_STRESS, CONSISTENCY, FLOW_INDEX)

SPEED = Column(
    "speed_rpm",
    "speed,pump speed,N,rpm,velocidad,velocidad de giro,velocidad de rotación,revoluciones",
    units.SPEED,
    low=1,
    high=1e5,
)
FLOW = Column(
    "flow_m3h",
    "flow,flow rate,capacity,volume flow,volumetric flow,Q,gpm,US gpm,caudal,flujo,gasto,"
    "flujo volumétrico",
    units.FLOW,
    high=1e6,
    noise=0.5,
)
HEAD = Column(
    "head_m",
    "head,total head,pump head,total dynamic head,differential head,H,TDH,altura,carga,"
    "altura de carga,altura manométrica",
    units.LENGTH,
    high=1e4,
)
POWER = Column(
    "power_kw",
    "power,shaft power,shaft,P,P2,power P2,shaft power P2,P2 power,absorbed power,power absorbed,"
    "brake power,pump power,BHP,hp,potencia,potencia al eje,potencia en el eje,potencia absorbida",
    units.POWER,
    high=1e5,
)
EFFICIENCY = Column(
    "efficiency_pct",
    "efficiency,pump efficiency,eff,pump eff,eta,eta pump,eficiencia,rendimiento",
    units.PER_CENT,
    high=100,
)

SIZE = Column(
    "size_um",
    "size,particle size,sieve,sieve size,aperture,opening,diameter,d,tamaño,"
    "size class,size classes,particle diameter,sieve opening,tamaño de partícula,abertura,"
    "diámetro,tamiz",
    Units({"µm,micron,microns,micras,micrones": 1.0, "mm": 1e3}),
    high=1e6,
    zero_words=("pan", "fondo", "ciego", "colector"),
    scales=(Scale("US mesh", _US_MESH), Scale("Tyler mesh", _TYLER_MESH)),
    doubt=_not_microns,
)
MESH = replace(SIZE, names="mesh,mesh size,mesh no,sieve no,sieve number,US mesh,Tyler mesh,malla")
"""For a file that does not give the openings."""
PASSING = Column(
    "passing_pct",
    "passing,% passing,cumulative passing,cumulative % passing,percent passing,undersize,finer,"
    "cumulative,cumulative undersize,cum passing,% volume under,volume under,vol under %,"
    "cumulative volume,"
    "% finer,pasante,% pasante,pasante acumulado,% pasante acumulado,acumulado pasante,% que pasa",
    units.PER_CENT,
    high=100,
    noise=0.5,
)
OVERSIZE = Column(
    "oversize_pct",
    "oversize,cumulative retained,cumulative % retained,cum retained,retenido acumulado,"
    "% retenido acumulado,acumulado retenido",
    units.PER_CENT,
    high=100,
    noise=0.5,
)
RETAINED = Column(
    "retained_g",
    "retained,mass retained,retained mass,weight retained,retenido,masa retenida,peso retenido",
    Units({"g": 1.0, "kg": 1e3}),
)
IN_CLASS = Column(
    "in_class_pct",
    "in class,% retained,retained %,percent retained,% volume in,volume in,% retenido,retenido %",
    units.PER_CENT,
    high=100,
)
VOLUME_DENSITY = Column("volume_density_pct", "volume density", units.PER_CENT, high=100)
