"""The working units: micrometre, microsecond, atomic mass unit and volt.

In them an ion's motion is of order one. A public name carries its unit as a suffix; a name
without one is in working units. Multiply by a constant below to convert into them.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import constants

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]

VOLT: float = constants.e / constants.atomic_mass  # as the energy of one elementary charge
V_PER_M: float = VOLT * 1e-6  # as the force on one elementary charge
NEWTON: float = 1e-6 / constants.atomic_mass
N_PER_M: float = NEWTON * 1e-6
N_PER_M3: float = NEWTON * 1e-18

COULOMB: float = VOLT * constants.e / (4 * np.pi * constants.epsilon_0) * 1e6
HBAR: float = constants.hbar / constants.atomic_mass * 1e6
ELECTRON_MASS: float = constants.m_e / constants.atomic_mass
