"""A ball mill in closed circuit with a spiral classifier: the physics, with nothing random.

Ore is tracked in ten size classes, coarsest first, and water is an eleventh "class" that does not
break or settle. Units are t, m³, mm and kW; flows are per hour. The form of the equations follows
the grinding literature (see docs/simulator.md); the numbers are not fitted to any plant.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

SAMPLE_PERIOD = 14.0  # s
_STEP = 2.0  # s; a quarter of it moves PS by less than 1e-4
_STEPS_PER_SAMPLE = round(SAMPLE_PERIOD / _STEP)
_HOURS = _STEP / 3600  # turns a flow into the amount moved in one step

_ORE_DENSITY = 3.3  # t/m³
_PEAK_POWER, _PEAK_FILLING = 620.0, 6.5  # kW, at this many m³ of pulp
_BEST_FLUIDITY = 0.70  # 1 is water, 0 is paste
_PASTE = 1 / 0.60 - 1  # pulp stops flowing at 60% solids by volume
_DRAINAGE = 220 / 5.0**2  # 1/h for each m³ of pulp in the mill
_POOL_VOLUME = 6.0  # m³
_SHARPNESS = 2.2  # of the classifier's split
_SAND_WATER = (1 - 0.78) / 0.78  # m³ per tonne, for sand at 78% solids
_SPIRAL_STEPS = round(84 / _STEP)  # the sand's 84 s journey up the spiral
_CHUTE_SHARE = _STEP / 90  # the return chute is a lag of 90 s
_GAIN, _RESET_TIME = 200.0, 480.0  # the dilution loop: m³/h per unit fraction, and s
_MOST_DILUTION = 150.0  # m³/h
_TRIP_FILLING, _RESET_FILLING, _TRIPPED_FEED = 8.5, 6.5, 45.0  # m³, m³, t/h

_UPPER_EDGES = 0.074 * 2.0 ** np.arange(8, -2, -1)
_SIZES = _UPPER_EDGES / math.sqrt(2)
_ORE = slice(0, 10)
_FINE = slice(8, 10)  # below 0.074 mm
_WATER = 10
_CLASSES = 11

# The steady state at the default `Conditions`, so that a run needs no warm-up.
_MILL = (0.3726, 0.4494, 0.4079, 0.5172, 0.8171, 1.3825, 1.6398, 1.1969, 0.7809, 1.44, 2.752)
_SAND = (0.4997, 2.1087, 5.0997, 11.0736, 21.287, 37.8488, 34.7944, 15.5848, 7.944, 13.656, 42.2786)
_POOL_ORE, _POOL_FINES, _DILUTION = 3.9337, 2.2903, 50.556


@dataclass(slots=True)
class Conditions:
    """The set points, and what no instrument shows. The defaults are the nominal point."""

    feed_rate: float = 70.0  # t/h
    mill_water: float = 35.0  # m³/h
    concentration: float = 0.45  # solids in the overflow, by mass
    hardness: float = 1.0
    feed_size: float = 1.0
    ball_charge: float = 1.0
    liner_wear: float = 0.0  # 1 is worn out
    viscosity: float = 1.0
    meter_bias: float = 0.0  # added to what the density meter reads
    interlock: bool = True  # cuts the feed while the mill is overfull


def _mill_matrix() -> Floats:
    """From the mill's contents to: what can leave, net breakage, and the ore in each of the two."""
    rates = 0.76 * _SIZES**0.8 / (1 + (_SIZES / 4.0) ** 2)  # t/kWh
    breakage = np.zeros((_CLASSES, _CLASSES))
    for parent in range(9):
        ratios = 2.0 ** -np.arange(9 - parent)
        finer = 0.55 * ratios**0.65 + 0.45 * ratios**4
        breakage[parent + 1 : 10, parent] = -rates[parent] * np.diff(finer, append=0.0)
        breakage[parent, parent] = -rates[parent]
    ease = np.append(1 / (1 + (_SIZES / 3.0) ** 2), 1.0)
    is_ore = np.append(np.ones(10), 0.0)
    return np.vstack([np.diag(ease), breakage, is_ore, is_ore * ease])


_MILL_MATRIX = _mill_matrix()
_SETTLING = np.append(-math.log(2) * _SIZES**_SHARPNESS, 0.0)
_FEED_PASSING = 0.8 * (_UPPER_EDGES[1:] / 9.0) ** 0.6
_ALL_AND_FINE = np.zeros((2, _CLASSES))
_ALL_AND_FINE[0, _ORE] = _ALL_AND_FINE[1, _FINE] = 1.0

# One step is linear in these vectors, so it is a single small matrix product. At this size the
# number of NumPy calls sets the speed. The two sums that follow _BROKEN start a row of their own.
_HELD, _CHUTE, _ARRIVING, _FEED, _ADDED_WATER, _UNSETTLED, _MOBILE, _BROKEN, _SUMS = range(9)


class Circuit:
    """The circuit's state, starting at the nominal steady state."""

    def __init__(self) -> None:
        self._vectors = np.zeros((_SUMS + 1, _CLASSES))
        self._vectors[_HELD] = _MILL
        self._vectors[_CHUTE] = np.array(_SAND) * _HOURS / _CHUTE_SHARE
        self._vectors[_ADDED_WATER, _WATER] = 1.0
        self._spiral = np.tile(np.array(_SAND) * _HOURS, (_SPIRAL_STEPS, 1))
        self._slot = 0
        # Every size leaves the pool at the same rate, so two totals describe it.
        self._pool_ore, self._pool_fines = _POOL_ORE, _POOL_FINES
        self._dilution = self._integral = _DILUTION
        self.feed_rate, self.mill_water, self.concentration = 70.0, 35.0, 0.45
        self.power = 610.8
        self.tripped = False
        self.ore_fed = self.ore_overflowed = 0.0  # t since the start

    @property
    def particle_size(self) -> float:
        """The fraction of the overflow's solids that is finer than 0.074 mm."""
        return self._pool_fines / max(self._pool_ore, 1e-9)

    @property
    def mill_current(self) -> float:
        return self.power / 8.9

    @property
    def classifier_current(self) -> float:
        return 12 + 1.3 * self._sand

    @property
    def filling(self) -> float:
        """The pulp in the mill, m³."""
        *ore, water = self._vectors[_HELD].tolist()
        return float(sum(ore) / _ORE_DENSITY + water)

    @property
    def sand_return(self) -> float:
        """The ore that comes back to the mill, t/h."""
        return float(self._vectors[_CHUTE, _ORE].sum()) * _CHUTE_SHARE / _HOURS

    @property
    def ore_inventory(self) -> float:
        return float(self._vectors[_HELD, _ORE].sum()) + self._pool_ore + self._sand

    @property
    def _sand(self) -> float:
        return float(self._vectors[_CHUTE, _ORE].sum() + self._spiral[:, _ORE].sum())

    def advance(self, conditions: Conditions) -> None:
        """One sample period, by explicit Euler steps."""
        limit = _RESET_FILLING if self.tripped else _TRIP_FILLING
        self.tripped = conditions.interlock and self.filling > limit
        feed_wanted = _TRIPPED_FEED if self.tripped else conditions.feed_rate
        full_power = _PEAK_POWER * conditions.ball_charge**0.6 * (1 + 0.03 * conditions.liner_wear)
        grinding = (
            conditions.ball_charge**0.4 * (1 - 0.08 * conditions.liner_wear) / conditions.hardness
        )

        vectors, spiral = self._vectors, self._spiral
        passing = np.minimum(_FEED_PASSING * conditions.feed_size**-0.6, 1.0)
        vectors[_FEED, 0], vectors[_FEED, 1:10] = 1.0, passing
        vectors[_FEED, :9] -= passing
        held, unsettled, mobile = vectors[_HELD], vectors[_UNSETTLED], vectors[_MOBILE]
        derived = vectors[_MOBILE:].reshape(-1)[: len(_MILL_MATRIX)]
        sums = vectors[_SUMS, :2]
        mill, chute, sand = mix = np.zeros((3, len(vectors)))
        mill[_HELD], mill[_CHUTE] = 1.0, _CHUTE_SHARE
        chute[_CHUTE], chute[_ARRIVING] = 1 - _CHUTE_SHARE, 1.0

        for _ in range(_STEPS_PER_SAMPLE):
            _MILL_MATRIX.dot(held, derived)
            ore, mobile_ore = sums.tolist()
            water = held.item(_WATER)
            solids = ore / _ORE_DENSITY
            filling = solids + water
            fluidity = math.sqrt(max(0.01, 1 - _PASTE * solids / max(water, 1e-6)))
            off_fluidity = (fluidity / _BEST_FLUIDITY - 1) ** 2
            off_filling = (filling / _PEAK_FILLING - 1) ** 2
            self.power = full_power * max(0.5, 1 - 0.5 * off_filling - 0.0911 * off_fluidity)
            energy = self.power * grinding * math.exp(-0.8 * off_fluidity) / max(ore, 2.0)
            drain = min(600.0, _DRAINAGE * fluidity * filling)

            ore_in, water_in = drain * mobile_ore, drain * water + self._dilution
            flow = ore_in / _ORE_DENSITY + water_in
            pool_solids = self._pool_ore / (_ORE_DENSITY * _POOL_VOLUME)
            cut = 0.18 * conditions.viscosity * math.sqrt(max(flow, 1.0) / 200)
            cut = min(max(cut * math.exp(9 * (pool_solids - 0.2)), 0.04), 0.6)
            np.multiply(np.exp(_SETTLING * cut**-_SHARPNESS), mobile, unsettled)
            floating, floating_fines = _ALL_AND_FINE.dot(unsettled).tolist()
            spare_water = max(water_in - _SAND_WATER * drain * floating, 1e-6)
            bypass = min(0.9, _SAND_WATER * (ore_in - drain * floating) / spare_water)

            mill[_FEED] = _HOURS * self.feed_rate
            mill[_ADDED_WATER] = _HOURS * self.mill_water
            mill[_MOBILE] = -_HOURS * drain
            mill[_BROKEN] = _HOURS * energy
            sand[_MOBILE] = _HOURS * drain
            sand[_UNSETTLED] = to_sand = -_HOURS * drain * (1 - bypass)
            sand[_ADDED_WATER] = _HOURS * bypass * self._dilution
            vectors[_ARRIVING] = spiral[self._slot]
            moved = mix.dot(vectors)
            vectors[:2], spiral[self._slot] = moved[:2], moved[2]
            self._slot = (self._slot + 1) % _SPIRAL_STEPS

            self._control(conditions, feed_wanted)
            ore_to_pool = -to_sand * floating
            overflow = ore_to_pool / _ORE_DENSITY + _HOURS * (1 - bypass) * water_in
            flushed = overflow / _POOL_VOLUME
            self.ore_overflowed += flushed * self._pool_ore
            self._pool_ore += ore_to_pool - flushed * self._pool_ore
            self._pool_fines += -to_sand * floating_fines - flushed * self._pool_fines

    def _control(self, conditions: Conditions, feed_wanted: float) -> None:
        """One step of the actuators, the density meter and the dilution water's PI loop."""
        correction = _GAIN * (self.concentration - conditions.concentration)
        command = min(max(self._integral + correction, 0.0), _MOST_DILUTION)
        integral = self._integral + correction * _STEP / _RESET_TIME
        self._integral = min(max(integral, 0.0), _MOST_DILUTION)
        ore = self._pool_ore
        metered = ore / (ore + _POOL_VOLUME - ore / _ORE_DENSITY) + conditions.meter_bias
        self.ore_fed += _HOURS * self.feed_rate
        self.feed_rate += (feed_wanted - self.feed_rate) * (_STEP / 20)
        self.mill_water += (conditions.mill_water - self.mill_water) * (_STEP / 10)
        self._dilution += (command - self._dilution) * (_STEP / 10)
        self.concentration += (metered - self.concentration) * (_STEP / 20)
