TITLE A slow potassium current, which ends the burst and flattens the response to larger steps

NEURON {
    SUFFIX slow
    NONSPECIFIC_CURRENT i
    RANGE g, half, slope, tau, jump
}

PARAMETER {
    g = 0.004 (S/cm2)
    half = -50 (mV)
    slope = 5 (mV)
    tau = 80 (ms)
    jump = 0.1 (/ms)  : how fast a spike opens it
}

ASSIGNED { v (mV)  i (mA/cm2) }

STATE { p }

INITIAL { p = steady(v) }

BREAKPOINT {
    SOLVE gate METHOD cnexp
    i = g*p*(v + 85)
}

DERIVATIVE gate {
    p' = (steady(v) - p)/tau + (1 - p)*jump/(1 + exp(-v/5))
}

FUNCTION steady(v (mV)) {
    steady = 1/(1 + exp((half - v)/slope))
}
