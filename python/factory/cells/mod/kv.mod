TITLE Delayed rectifier of Mainen and Sejnowski (1996)

NEURON {
    SUFFIX kv
    USEION k READ ek WRITE ik
    RANGE gbar, phi, n_inf, n_tau
}

INCLUDE "potassium.inc"

PROCEDURE rates() {
    tabulated(v)
}

PROCEDURE tabulated(w (mV)) {
    LOCAL alpha
    TABLE n_inf, n_tau FROM -120 TO 100 WITH 199
    alpha = 0.02*linoid(w - 25, 9)
    n_tau = 1/(alpha + 0.002*linoid(25 - w, 9))
    n_inf = alpha*n_tau
}
