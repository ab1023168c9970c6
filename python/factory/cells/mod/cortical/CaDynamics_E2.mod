TITLE Calcium in a shell of 0.1 um under the membrane

NEURON {
    SUFFIX CaDynamics_E2
    USEION ca READ ica WRITE cai
    RANGE gamma, decay
}

UNITS {
    (mA) = (milliamp)
    (mM) = (milli/liter)
    FARADAY = (faraday) (coulomb)
}

PARAMETER {
    gamma = 0.05  : the share of the calcium that stays free
    decay = 80 (ms)
}

ASSIGNED { ica (mA/cm2) }

STATE { cai (mM) }

BREAKPOINT { SOLVE shell METHOD cnexp }

DERIVATIVE shell {
    cai' = -1e4*gamma*ica/(2*FARADAY*0.1) + (1e-4 - cai)/decay
}
