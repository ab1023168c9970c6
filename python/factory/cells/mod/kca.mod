TITLE Calcium-activated potassium channel of Mainen and Sejnowski (1996)

NEURON {
    SUFFIX kca
    USEION k READ ek WRITE ik
    USEION ca READ cai
    RANGE gbar, phi, n_inf, n_tau
}

INCLUDE "potassium.inc"

ASSIGNED { cai (mM) }

PROCEDURE rates() {
    n_tau = 1/(0.01*cai + 0.02)
    n_inf = 0.01*cai*n_tau
}
