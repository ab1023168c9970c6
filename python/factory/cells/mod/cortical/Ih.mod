TITLE Cation channel that hyperpolarisation opens

NEURON {
    SUFFIX Ih
    NONSPECIFIC_CURRENT i
    RANGE gIhbar, m_inf, m_tau
}

INCLUDE "shapes.inc"

PARAMETER { gIhbar = 1e-5 (S/cm2) }

ASSIGNED {
    v (mV)
    i (mA/cm2)
    m_inf
    m_tau (ms)
}

STATE { m }

INITIAL {
    rates()
    m = m_inf
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    i = gIhbar*m*(v + 45)
}

DERIVATIVE gates {
    rates()
    m' = (m_inf - m)/m_tau
}

PROCEDURE rates() {
    LOCAL alpha, beta
    alpha = 0.00643*linoid(-(v + 154.9), 11.9)
    beta = 0.193*exp(v/33.1)
    m_inf = alpha/(alpha + beta)
    m_tau = 1/(alpha + beta)
}
