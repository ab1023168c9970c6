: A slow conductance that follows another mechanism's gate.
NEURON { SUFFIX follower  NONSPECIFIC_CURRENT i  POINTER gate }
ASSIGNED { v (mV)  i (mA/cm2)  gate }
STATE { slow }
INITIAL { slow = gate }
BREAKPOINT {
    SOLVE following METHOD cnexp
    i = 0.004*slow*gate*(v + 80)
}
DERIVATIVE following { slow' = (gate - slow)/5 }
