TITLE Delayed rectifier potassium current

: It ends the spike. Recent firing, `use`, takes channels away, so later spikes are broader.

NEURON {
    SUFFIX kdr
    USEION k READ ek WRITE ik
    RANGE i
    RANGE gbar, half, slope, open_tau, close_tau, use_tau, use_loss
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    half = -10 (mV)
    slope = 10 (mV)
    open_tau = 1 (ms)
    close_tau = 2 (ms)
    use_tau = 100 (ms)
    use_loss = 0.2
}

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
    i (mA/cm2)
}

STATE { n use }

INITIAL {
    n = boltzmann(v, half, slope)
    use = influx(v)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*n*n/(1 + use_loss*use)*(v - ek)
    ik = i
}

DERIVATIVE gates {
    LOCAL n_inf, rate
    n_inf = boltzmann(v, half, slope)
    rate = n_inf/open_tau + (1 - n_inf)/close_tau
    n' = (n_inf - n)*rate
    use' = (influx(v) - use)/use_tau
}
