NEURON { POINT_PROCESS Bridge  NONSPECIFIC_CURRENT i  POINTER other  RANGE g }
PARAMETER { g = 0.002 (uS) }
ASSIGNED { v (mV)  other (mV)  i (nA) }
BREAKPOINT { i = g*(v - other) }
