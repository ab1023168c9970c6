TITLE Hyperpolarisation-activated cation current

: The sag and the rebound, with a fast and a slow part. Both are fastest far from rest.

NEURON {
    SUFFIX hcn
    NONSPECIFIC_CURRENT i
    RANGE gbar, e, half, slope, fast_tau, slow_tau, slow_share, closing_speed
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    e = -40 (mV)
    half = -90 (mV)
    slope = 9 (mV)
    fast_tau = 80 (ms)
    slow_tau = 300 (ms)
    slow_share = 0.3
    closing_speed = 1
}

ASSIGNED {
    v (mV)
    i (mA/cm2)
}

STATE { fast slow }

INITIAL {
    fast = falling(v, half, slope)
    slow = fast
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*((1 - slow_share)*fast + slow_share*slow)*(v - e)
}

DERIVATIVE gates {
    LOCAL open, rate
    open = falling(v, half, slope)
    rate = (2*open + closing_speed*(1 - open))/fast_tau
    fast' = (open - fast)*rate
    slow' = (open - slow)/slow_tau
}
