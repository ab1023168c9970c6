TITLE Transient sodium current

: Recent firing, `use`, raises the threshold and takes channels away, as slow inactivation does. A
: slow depolarisation raises the threshold too, by `accommodation`. Open channels always inactivate,
: so that no window current can hold the cell in depolarisation block.

NEURON {
    SUFFIX nat
    USEION na READ ena WRITE ina
    RANGE i
    RANGE gbar, m_half, m_slope, m_tau, h_half, h_slope, h_tau, recovery_tau
    RANGE use_tau, use_half, use_shift, use_loss, influx_half
    RANGE accommodation_half, accommodation_tau, accommodation_shift
}

INCLUDE "gating.inc"

PARAMETER {
    gbar = 0 (S/cm2)
    m_half = -48 (mV)
    m_slope = 3.5 (mV)
    m_tau = 0.06 (ms)
    h_half = -45 (mV)
    h_slope = 6 (mV)
    h_tau = 0.4 (ms)
    recovery_tau = 4 (ms)
    use_tau = 200 (ms)
    use_half = 1
    use_shift = 6 (mV)
    use_loss = 0.3
    influx_half = -20 (mV)
    accommodation_half = -45 (mV)
    accommodation_tau = 8 (ms)
    accommodation_shift = 12 (mV)
}

ASSIGNED {
    v (mV)
    ena (mV)
    ina (mA/cm2)
    i (mA/cm2)
}

STATE { m h use accommodation }

INITIAL {
    use = influx(v, influx_half)
    accommodation = rising(v, accommodation_half, h_slope)
    m = opening(v)
    h = falling(v, h_half, h_slope)
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gbar*m*m*m*h*(1 - use_loss*worn(use, use_half))*(v - ena)
    ina = i
}

DERIVATIVE gates {
    LOCAL m_inf, h_inf, closing, accommodation_inf
    m_inf = opening(v)
    h_inf = falling(v, h_half, h_slope)
    closing = m*m*m/h_tau
    accommodation_inf = rising(v, accommodation_half, h_slope)
    m' = (m_inf - m)/m_tau
    h' = (h_inf - h)/recovery_tau - closing*h
    use' = (influx(v, influx_half) - use)/use_tau
    accommodation' = (accommodation_inf - accommodation)/accommodation_tau
}

FUNCTION opening(v (mV)) {
    LOCAL shift
    shift = use_shift*worn(use, use_half) + accommodation_shift*accommodation
    opening = boltzmann(v, m_half + shift, m_slope)
}
