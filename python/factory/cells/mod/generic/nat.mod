TITLE Transient sodium current

: Recent firing, `use`, raises the threshold and takes channels away, as slow inactivation does.

NEURON {
    SUFFIX nat
    USEION na READ ena WRITE ina
    RANGE i
    RANGE gbar, m_half, m_slope, m_tau, h_half, h_slope, h_tau, recovery_tau, use_tau, use_half, use_shift, use_loss, influx_half
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    m_half = -42 (mV)
    m_slope = 5 (mV)
    m_tau = 0.06 (ms)
    h_half = -50 (mV)
    h_slope = 6 (mV)
    h_tau = 0.4 (ms)
    recovery_tau = 4 (ms)
    use_tau = 50 (ms)
    use_half = 1
    use_shift = 6 (mV)
    use_loss = 0.3
    influx_half = -20 (mV)
}

ASSIGNED {
    v (mV)
    ena (mV)
    ina (mA/cm2)
    i (mA/cm2)
}

STATE { m h use }

INITIAL {
    use = influx(v, influx_half)
    m = boltzmann(v, m_half + use_shift*worn(use, use_half), m_slope)
    h = falling(v, h_half, h_slope)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*m*m*m*h*(1 - use_loss*worn(use, use_half))*(v - ena)
    ina = i
}

DERIVATIVE gates {
    LOCAL m_inf, h_inf, h_rate
    m_inf = boltzmann(v, m_half + use_shift*worn(use, use_half), m_slope)
    h_inf = falling(v, h_half, h_slope)
    h_rate = 1/recovery_tau + m*m*m/h_tau
    m' = (m_inf - m)/m_tau
    h' = (h_inf - h)*h_rate
    use' = (influx(v, influx_half) - use)/use_tau
}
