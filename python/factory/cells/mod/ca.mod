TITLE High-threshold calcium channel of Mainen and Sejnowski (1996)

NEURON {
    SUFFIX ca
    USEION ca READ eca WRITE ica
    RANGE gbar, phi, m_inf, m_tau, h_inf, h_tau
}

INCLUDE "rates.inc"

PARAMETER {
    gbar = 0 (pS/um2)
}

ASSIGNED {
    v (mV)
    eca (mV)
    ica (mA/cm2)
    celsius (degC)
    phi
    m_inf
    m_tau (ms)
    h_inf
    h_tau (ms)
}

STATE { m h }

INITIAL {
    phi = warming()
    rates(v)
    m = m_inf
    h = h_inf
}

BREAKPOINT {
    SOLVE gates METHOD cnexp
    ica = 1e-4*phi*gbar*m*m*h*(v - eca)
}

DERIVATIVE gates {
    rates(v)
    m' = (m_inf - m)/(m_tau/phi)
    h' = (h_inf - h)/(h_tau/phi)
}

PROCEDURE rates(w (mV)) {
    LOCAL alpha, beta
    TABLE m_inf, m_tau, h_inf, h_tau FROM -120 TO 100 WITH 199
    alpha = 0.055*linoid(w + 27, 3.8)
    beta = 0.94*exp(-(w + 75)/17)
    m_tau = 1/(alpha + beta)
    m_inf = alpha*m_tau
    alpha = 0.000457*exp(-(w + 13)/50)
    beta = 0.0065/(1 + exp(-(w + 15)/28))
    h_tau = 1/(alpha + beta)
    h_inf = alpha*h_tau
}
