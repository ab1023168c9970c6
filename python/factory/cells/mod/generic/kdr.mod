TITLE Delayed rectifier potassium current

: It ends the spike. Recent firing, `use`, takes channels away, so later spikes are broader.

NEURON {
    SUFFIX kdr
    USEION k READ ek WRITE ik
    RANGE i
    RANGE gbar, half, slope, open_tau, close_tau, use_tau, use_half, use_loss, influx_half
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    half = 0 (mV)
    slope = 9 (mV)
    open_tau = 1 (ms)
    close_tau = 2 (ms)
    use_tau = 100 (ms)
    use_half = 0.3
    use_loss = 0.5
    influx_half = -20 (mV)
}

ASSIGNED {
    v (mV)
    ek (mV)
    ik (mA/cm2)
    i (mA/cm2)
}

STATE { n use }

INITIAL {
    n = rising(v, half, slope)
    use = influx(v, influx_half)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*n*n*(1 - use_loss*worn(use, use_half))*(v - ek)
    ik = i
}

DERIVATIVE gates {
    LOCAL n_inf, rate
    n_inf = rising(v, half, slope)
    rate = n_inf/open_tau + (1 - n_inf)/close_tau
    n' = (n_inf - n)*rate
    use' = (influx(v, influx_half) - use)/use_tau
}
